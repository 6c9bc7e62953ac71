-- A usage file as commit 3564698 wrote it. It never changes.
BEGIN TRANSACTION;
CREATE TABLE attempts (
            generation INTEGER NOT NULL REFERENCES generations (id),
            provider TEXT NOT NULL, model TEXT NOT NULL, key_label TEXT, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER, cost_usd REAL,
            searches INTEGER, pictures INTEGER
        );
INSERT INTO "attempts" VALUES(1,'cli','gemini-3.8-flash','KEY','ok',7,3,0,0,0.5,0,0);
INSERT INTO "attempts" VALUES(2,'cli','gemini-3.8-flash','KEY','cancelled',NULL,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE TABLE daily (
            day TEXT, provider TEXT, model TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER, uncounted INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (day, provider, model)
        ) WITHOUT ROWID;
INSERT INTO "daily" VALUES('2026-01-15','cli','gemini-3.8-flash',2,1,7,3,0.5,0,1);
CREATE TABLE daily_by_client (
            day TEXT, client TEXT, client_id TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, PRIMARY KEY (day, client, client_id)
        ) WITHOUT ROWID;
INSERT INTO "daily_by_client" VALUES('2026-01-15','editor','abc',1,1,0,0,NULL,0,1,0.25);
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
INSERT INTO "generations" VALUES(1768478400.0,'2026-01-15','req_1','test','openai','alias','cli','gemini-3.8-flash','KEY',0,'ok',7,3,0,0,NULL,NULL,NULL,0.5,1,0,0);
INSERT INTO "generations" VALUES(1768478400.0,'2026-01-15','req_2','editor','openai','alias','cli','gemini-3.8-flash','KEY',0,'cancelled',NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,2,NULL,NULL);
COMMIT;
PRAGMA user_version = 2;
