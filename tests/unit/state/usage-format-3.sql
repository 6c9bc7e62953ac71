-- A usage file as commit a776318 wrote it. It never changes.
BEGIN TRANSACTION;
CREATE TABLE attempts (
            generation INTEGER REFERENCES generations (id),
            provider TEXT NOT NULL, model TEXT NOT NULL, key_label TEXT, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER, cost_usd REAL,
            searches INTEGER, pictures INTEGER,
            id TEXT UNIQUE, time REAL, day TEXT, request_id TEXT, client TEXT, client_id TEXT,
            charged_usd REAL
        );
INSERT INTO "attempts" VALUES(1,'cli','gemini-3.8-flash','KEY','ok',7,3,4,2,0.5,0,0,'a429aec67ae6d8dfc2e480e7',1768478400.0,'2026-01-15','req_1','test','',0.5);
CREATE TABLE daily (
            day TEXT, provider TEXT, model TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER, uncounted INTEGER NOT NULL DEFAULT 0, charged_usd REAL NOT NULL DEFAULT 0,
            PRIMARY KEY (day, provider, model)
        ) WITHOUT ROWID;
INSERT INTO "daily" VALUES('2026-01-15','cli','gemini-3.8-flash',1,0,7,3,0.5,0,0,0.5);
CREATE TABLE daily_by_client (
            day TEXT, client TEXT, client_id TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, PRIMARY KEY (day, client, client_id)
        ) WITHOUT ROWID;
INSERT INTO "daily_by_client" VALUES('2026-01-15','test','',1,0,7,3,0.5,0,0,0.5);
CREATE TABLE generations (
            time REAL NOT NULL, day TEXT NOT NULL, request_id TEXT NOT NULL, client TEXT NOT NULL,
            dialect TEXT NOT NULL, alias TEXT NOT NULL, provider TEXT NOT NULL, model TEXT NOT NULL,
            key_label TEXT, streamed INTEGER NOT NULL, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER,
            queue_wait_ms INTEGER, first_output_ms INTEGER, duration_ms INTEGER, cost_usd REAL,
            id INTEGER PRIMARY KEY
        , searches INTEGER, pictures INTEGER);
INSERT INTO "generations" VALUES(1768478400.0,'2026-01-15','req_1','test','openai','alias','cli','gemini-3.8-flash','KEY',0,'ok',7,3,4,2,NULL,NULL,NULL,0.5,1,0,0);
COMMIT;
PRAGMA user_version = 3;
