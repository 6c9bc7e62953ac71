"""The usage file's tables, and the migrations that make them."""

import sqlite3

from geminibridge.state.sqlite_files import user_version

_BY_CLIENT_IN_FORMAT_1 = """
    SELECT day, client, '' AS client_id, count(*) AS requests, sum(status != 'ok') AS failed,
        sum(input_tokens) AS input_tokens, sum(output_tokens) AS output_tokens,
        sum(cost_usd) AS cost_usd,
        sum(cost_usd IS NULL AND input_tokens + output_tokens > 0) AS unpriced, 0 AS uncounted,
        total(cost_usd) AS charged_usd
    FROM generations GROUP BY day, client
"""
# Format 2 knew the estimates by client only, so by model they go under a name of their own.
_ESTIMATES_IN_FORMAT_2 = """
    SELECT day, 'unknown', 'unknown', 0, 0, 0, 0, NULL, 0, 0, total(charged_usd) - total(cost_usd)
    FROM daily_by_client GROUP BY day HAVING total(charged_usd) - total(cost_usd) > 1e-9
"""
# Step N takes a file from version N to N + 1. A released step never changes; add another.
MIGRATIONS = [
    [
        """CREATE TABLE generations (
            time REAL NOT NULL, day TEXT NOT NULL, request_id TEXT NOT NULL, client TEXT NOT NULL,
            dialect TEXT NOT NULL, alias TEXT NOT NULL, provider TEXT NOT NULL, model TEXT NOT NULL,
            key_label TEXT, streamed INTEGER NOT NULL, status TEXT NOT NULL,
            input_tokens INTEGER NOT NULL, output_tokens INTEGER NOT NULL,
            cached_tokens INTEGER NOT NULL, reasoning_tokens INTEGER NOT NULL,
            queue_wait_ms INTEGER, first_output_ms INTEGER, duration_ms INTEGER, cost_usd REAL
        )""",
        """CREATE TABLE daily (
            day TEXT, provider TEXT, model TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            PRIMARY KEY (day, provider, model)
        ) WITHOUT ROWID""",
        """CREATE TRIGGER add_to_daily AFTER INSERT ON generations BEGIN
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
        END""",
    ],
    [
        # Rebuilt, because a count may now be null: unknown. The trigger goes with the old table.
        "ALTER TABLE generations RENAME TO generations_1",
        """CREATE TABLE generations (
            time REAL NOT NULL, day TEXT NOT NULL, request_id TEXT NOT NULL, client TEXT NOT NULL,
            dialect TEXT NOT NULL, alias TEXT NOT NULL, provider TEXT NOT NULL, model TEXT NOT NULL,
            key_label TEXT, streamed INTEGER NOT NULL, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER,
            queue_wait_ms INTEGER, first_output_ms INTEGER, duration_ms INTEGER, cost_usd REAL,
            id INTEGER PRIMARY KEY
        )""",
        "INSERT INTO generations SELECT *, rowid FROM generations_1",
        "DROP TABLE generations_1",
        "ALTER TABLE generations ADD COLUMN searches INTEGER",
        "ALTER TABLE generations ADD COLUMN pictures INTEGER",
        """CREATE TABLE attempts (
            generation INTEGER NOT NULL REFERENCES generations (id),
            provider TEXT NOT NULL, model TEXT NOT NULL, key_label TEXT, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER, cost_usd REAL,
            searches INTEGER, pictures INTEGER
        )""",
        "ALTER TABLE daily ADD COLUMN uncounted INTEGER NOT NULL DEFAULT 0",
        # `client_id` is empty for the owner's own secrets. `charged_usd` is what the caps go by.
        """CREATE TABLE daily_by_client (
            day TEXT, client TEXT, client_id TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, PRIMARY KEY (day, client, client_id)
        ) WITHOUT ROWID""",
        f"INSERT INTO daily_by_client {_BY_CLIENT_IN_FORMAT_1}",
    ],
    [
        # Rebuilt, because an attempt is now written before its generation has a row.
        "ALTER TABLE attempts RENAME TO attempts_2",
        """CREATE TABLE attempts (
            generation INTEGER REFERENCES generations (id),
            provider TEXT NOT NULL, model TEXT NOT NULL, key_label TEXT, status TEXT NOT NULL,
            input_tokens INTEGER, output_tokens INTEGER,
            cached_tokens INTEGER, reasoning_tokens INTEGER, cost_usd REAL,
            searches INTEGER, pictures INTEGER,
            id TEXT UNIQUE, time REAL, day TEXT, request_id TEXT, client TEXT, client_id TEXT,
            charged_usd REAL
        )""",
        """INSERT INTO attempts SELECT *, NULL, NULL, NULL, NULL, NULL, NULL, NULL
            FROM attempts_2 ORDER BY rowid""",
        "DROP TABLE attempts_2",
        "ALTER TABLE daily ADD COLUMN charged_usd REAL NOT NULL DEFAULT 0",
        "UPDATE daily SET charged_usd = coalesce(cost_usd, 0)",
        f"INSERT INTO daily {_ESTIMATES_IN_FORMAT_2}",
    ],
    [
        *(
            f"ALTER TABLE {table} ADD COLUMN {column} INTEGER NOT NULL DEFAULT 0"
            for table in ("daily", "daily_by_client")
            for column in ("cached_tokens", "thinking_tokens")
        ),
        """UPDATE daily SET cached_tokens = cached, thinking_tokens = thinking FROM (
            SELECT day, provider, model, total(cached_tokens) AS cached,
                total(reasoning_tokens) AS thinking FROM generations GROUP BY 1, 2, 3
        ) AS sums WHERE (daily.day, daily.provider, daily.model)
            = (sums.day, sums.provider, sums.model)""",
        # A generation's row has only its client's name, so one account of that name takes all.
        """UPDATE daily_by_client AS own SET cached_tokens = cached, thinking_tokens = thinking
        FROM (
            SELECT day, client, total(cached_tokens) AS cached,
                total(reasoning_tokens) AS thinking FROM generations GROUP BY 1, 2
        ) AS sums WHERE (own.day, own.client) = (sums.day, sums.client) AND own.client_id = (
            SELECT max(client_id) FROM daily_by_client WHERE (day, client) = (own.day, own.client)
        )""",
        """CREATE TABLE daily_by_launch (
            day TEXT, client TEXT, launch TEXT, requests INTEGER, failed INTEGER,
            input_tokens INTEGER, output_tokens INTEGER, cost_usd REAL, unpriced INTEGER,
            uncounted INTEGER, charged_usd REAL, cached_tokens INTEGER, thinking_tokens INTEGER,
            PRIMARY KEY (day, client, launch)
        ) WITHOUT ROWID""",
    ],
    [
        """CREATE TABLE launches (
            id TEXT PRIMARY KEY, time REAL NOT NULL, folder TEXT NOT NULL
        ) WITHOUT ROWID""",
    ],
]
# The tables of daily totals, in the order of `UsageTotals.tables`, each with its key columns.
TOTALS_TABLES = {
    "daily": ("day", "provider", "model"),
    "daily_by_client": ("day", "client", "client_id"),
    "daily_by_launch": ("day", "client", "launch"),
}


class NewerFormatError(Exception):
    """Raised when a later release wrote the file, which is then left alone."""


def schema_version(database: sqlite3.Connection) -> int:
    """Returns the file's version, and raises if a later release wrote it."""
    version = user_version(database)
    if version > len(MIGRATIONS):
        raise NewerFormatError
    return version


def migrate(database: sqlite3.Connection) -> None:
    """Updates the file's format. Call it in a transaction, so that a failure is undone."""
    for version in range(schema_version(database), len(MIGRATIONS)):
        for statement in MIGRATIONS[version]:
            database.execute(statement)
        database.execute(f"PRAGMA user_version = {version + 1}")


def migrate_for_reading(database: sqlite3.Connection) -> None:
    """Migrates in a transaction that is never committed, so that an older bridge can go on."""
    if schema_version(database) < len(MIGRATIONS):
        database.execute("BEGIN IMMEDIATE")
        migrate(database)
