"""The usage file's format."""

import sqlite3
from datetime import date

from geminibridge.core.conversation import Json
from geminibridge.core.records import Record, milliseconds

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
        # Totals are kept as rows arrive, so that a report never has to read them all.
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
    ]
]


class NewerFormat(Exception):
    """A later release wrote the file. It is left alone."""


def version_of(database: sqlite3.Connection) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise NewerFormat
    return version


def append(database: sqlite3.Connection, rows: list[Json]) -> None:
    """One transaction, which also brings the format up to date."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        for version in range(version_of(database), len(MIGRATIONS)):
            for statement in MIGRATIONS[version]:
                database.execute(statement)
            database.execute(f"PRAGMA user_version = {version + 1}")
        names, values = ", ".join(rows[0]), ", ".join(f":{name}" for name in rows[0])
        database.executemany(f"INSERT INTO generations ({names}) VALUES ({values})", rows)


def as_row(record: Record) -> Json:
    return {
        "time": record.time,
        "day": str(date.fromtimestamp(record.time)),  # noqa: DTZ012
        "request_id": record.caller.request_id,
        "client": record.caller.client,
        "dialect": record.caller.dialect,
        "alias": record.alias,
        "provider": record.provider,
        "model": record.model,
        "key_label": record.key_label,
        "streamed": record.streamed,
        "status": record.outcome,
        "input_tokens": record.usage.input,
        "output_tokens": record.usage.output,
        "cached_tokens": record.usage.cached,
        "reasoning_tokens": record.usage.reasoning,
        "queue_wait_ms": milliseconds(record.queue_wait),
        "first_output_ms": milliseconds(record.first_output),
        "duration_ms": milliseconds(record.duration),
        "cost_usd": record.cost,
    }
