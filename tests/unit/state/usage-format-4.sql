-- A usage file as commit 4a2c4ac wrote it. It never changes.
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
INSERT INTO "attempts" VALUES(1,'gemini-api','gemini-3.8-flash','GEMINI_API_KEY','ok',1000000,3,0,0,1.5000225,0,0,'1f312f4605de35a6214042f5',1.79890691062923526767e+09,'2027-01-02','req_76addf9ed2d9ec568581724f','launch','f025c35f2a96dd74',1.5000225);
CREATE TABLE daily (
            day TEXT, provider TEXT, model TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER, uncounted INTEGER NOT NULL DEFAULT 0, charged_usd REAL NOT NULL DEFAULT 0, cached_tokens INTEGER NOT NULL DEFAULT 0, thinking_tokens INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (day, provider, model)
        ) WITHOUT ROWID;
INSERT INTO "daily" VALUES('2027-01-02','gemini-api','gemini-3.8-flash',1,0,1000000,3,1.5000225,0,0,1.5000225,0,0);
CREATE TABLE daily_by_client (
            day TEXT, client TEXT, client_id TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, cached_tokens INTEGER NOT NULL DEFAULT 0, thinking_tokens INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (day, client, client_id)
        ) WITHOUT ROWID;
INSERT INTO "daily_by_client" VALUES('2027-01-02','launch','f025c35f2a96dd74',1,0,1000000,3,1.5000225,0,0,1.5000225,0,0);
CREATE TABLE daily_by_launch (
            day TEXT, client TEXT, launch TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, cached_tokens INTEGER, thinking_tokens INTEGER,
            PRIMARY KEY (day, client, launch)
        ) WITHOUT ROWID;
INSERT INTO "daily_by_launch" VALUES('2027-01-02','launch','138b70ce',1,0,1000000,3,1.5000225,0,0,1.5000225,0,0);
CREATE TABLE generations (
            time REAL NOT NULL, day TEXT NOT NULL, request_id TEXT NOT NULL, client TEXT NOT NULL,
            dialect TEXT NOT NULL, alias TEXT NOT NULL, provider TEXT NOT NULL, model TEXT NOT NULL,
            key_label TEXT, streamed INTEGER NOT NULL, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER,
            queue_wait_ms INTEGER, first_output_ms INTEGER, duration_ms INTEGER, cost_usd REAL,
            id INTEGER PRIMARY KEY
        , searches INTEGER, pictures INTEGER);
INSERT INTO "generations" VALUES(1.79890691062791776653e+09,'2027-01-02','req_76addf9ed2d9ec568581724f','launch','openai','gemini','gemini-api','gemini-3.8-flash','GEMINI_API_KEY',0,'ok',1000000,3,0,0,0,28,28,1.5000225,1,0,0);
COMMIT;
PRAGMA user_version = 4;
