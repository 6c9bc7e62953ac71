"""Turns a generation's record into rows of the usage file."""

import sqlite3
from collections.abc import Sequence
from datetime import date

from geminibridge.core.conversation import Json
from geminibridge.core.events import Usage
from geminibridge.core.records import Record, known_cost, milliseconds
from geminibridge.usage.report import TOTALS
from geminibridge.usage.schema import migrate


def _adding_to(table: str, keys: tuple[str, ...], totals: tuple[str, ...]) -> str:
    """Returns the SQL that adds to a table of totals, which spares a report reading every row."""
    values = ", ".join(f":{name}" for name in (*keys, *totals))
    sums = ", ".join(f"{n} = coalesce({n} + excluded.{n}, {n}, excluded.{n})" for n in totals)
    conflict = f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET {sums}"
    return f"INSERT INTO {table} VALUES ({values}) {conflict}"


_ADD_TO_MODEL = _adding_to("daily", ("day", "provider", "model"), TOTALS)
_ADD_TO_CLIENT = _adding_to(
    "daily_by_client", ("day", "client", "client_id"), (*TOTALS, "charged_usd")
)


def append(database: sqlite3.Connection, records: Sequence[Record]) -> None:
    """Writes rows in one transaction, which also brings the format up to date."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        migrate(database)
        for record in records:
            generation = _insert(database, "generations", as_row(record))
            for row in attempt_rows(record):
                _insert(database, "attempts", {"generation": generation, **row})
            shares = _daily_shares(record)
            database.executemany(_ADD_TO_MODEL, shares)
            database.executemany(_ADD_TO_CLIENT, shares)


def as_row(record: Record) -> Json:
    return {
        "time": record.time,
        "day": day_of(record),
        "request_id": record.caller.request_id,
        "client": record.caller.client,
        "dialect": record.caller.dialect,
        "alias": record.alias,
        "provider": record.provider,
        "model": record.model,
        "key_label": (record.attempts[-1].key.label or None) if record.attempts else None,
        "streamed": record.streamed,
        "status": record.outcome,
        **_counts(record.usage),
        "queue_wait_ms": milliseconds(record.queue_wait),
        "first_output_ms": milliseconds(record.first_output),
        "duration_ms": milliseconds(record.duration),
        "cost_usd": record.cost,
    }


def attempt_rows(record: Record) -> list[Json]:
    return [
        {
            "provider": attempt.provider,
            "model": attempt.model,
            "key_label": attempt.key.label or None,
            "status": attempt.outcome,
            **_counts(attempt.usage),
            "cost_usd": attempt.cost,
        }
        for attempt in record.attempts
    ]


def _daily_shares(record: Record) -> list[Json]:
    """Splits a record by model: each gets its tokens and cost, and the last gets the request."""
    last, shares = (record.provider, record.model), []
    for target in {last, *((attempt.provider, attempt.model) for attempt in record.attempts)}:
        own = [each for each in record.attempts if (each.provider, each.model) == target]
        usage = sum((each.usage for each in own if each.usage), Usage())
        cost = known_cost(own)
        is_uncounted = not all(each.usage for each in own)
        if target == last or usage.total or is_uncounted:
            shares.append(
                {
                    "day": day_of(record),
                    "provider": target[0],
                    "model": target[1],
                    "requests": target == last,
                    "failed": target == last and record.outcome != "ok",
                    **_counts(usage),
                    "cost_usd": cost,
                    "unpriced": usage.total > 0 and cost is None,
                    "uncounted": is_uncounted,
                    "client": record.caller.client,
                    "client_id": record.caller.client_id or "",
                    "charged_usd": sum(each.charge for each in own),
                }
            )
    return shares


def day_of(record: Record) -> str:
    return str(date.fromtimestamp(record.time))  # noqa: DTZ012


def _counts(usage: Usage | None) -> Json:
    kinds = ("input", "output", "cached", "reasoning")
    pieces = {kind: getattr(usage, kind, None) for kind in ("searches", "pictures")}
    return {f"{kind}_tokens": getattr(usage, kind, None) for kind in kinds} | pieces


def _insert(database: sqlite3.Connection, table: str, row: Json) -> int | None:
    names, blanks = ", ".join(row), ", ".join("?" * len(row))
    return database.execute(
        f"INSERT INTO {table} ({names}) VALUES ({blanks})", [*row.values()]
    ).lastrowid
