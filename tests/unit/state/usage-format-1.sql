-- A usage file as format 1 stores it. Never edit this; add a file for each new format.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE daily (
            day TEXT, provider TEXT, model TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            PRIMARY KEY (day, provider, model)
        ) WITHOUT ROWID;
INSERT INTO "daily" VALUES('2026-01-15','cli','gemini-3.8-flash',1,0,7,3,0.5,0);
CREATE TABLE generations (
            time REAL NOT NULL, day TEXT NOT NULL, request_id TEXT NOT NULL, client TEXT NOT NULL,
            dialect TEXT NOT NULL, alias TEXT NOT NULL, provider TEXT NOT NULL, model TEXT NOT NULL,
            key_label TEXT, streamed INTEGER NOT NULL, status TEXT NOT NULL,
            input_tokens INTEGER NOT NULL, output_tokens INTEGER NOT NULL,
            cached_tokens INTEGER NOT NULL, reasoning_tokens INTEGER NOT NULL,
            queue_wait_ms INTEGER, first_output_ms INTEGER, duration_ms INTEGER, cost_usd REAL
        );
INSERT INTO "generations" VALUES(1768478400.0,'2026-01-15','req_1','curl','openai','gemini','cli','gemini-3.8-flash','GEMINI_API_KEY',1,'ok',7,3,0,0,0,100,200,0.5);
CREATE TRIGGER add_to_daily AFTER INSERT ON generations BEGIN
            INSERT INTO daily VALUES (
                new.day, new.provider, new.model, 1, new.status != 'ok', new.input_tokens,
                new.output_tokens, new.cost_usd,
                new.cost_usd IS NULL AND new.input_tokens + new.output_tokens > 0
            ) ON CONFLICT (day, provider, model) DO UPDATE SET
                requests = requests + 1, failed = failed + excluded.failed,
                input_tokens = input_tokens + excluded.input_tokens,
                output_tokens = output_tokens + excluded.output_tokens,
                cost_usd = coalesce(cost_usd + excluded.cost_usd, cost_usd, excluded.cost_usd),
                unpriced = unpriced + excluded.unpriced;
        END;
COMMIT;
