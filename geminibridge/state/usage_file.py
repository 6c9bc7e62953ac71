"""The rows of the usage file: how a record becomes one, and how they are read back."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from geminibridge.core.caller import Caller
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.core.records import AttemptRecord, GenerationRecord, milliseconds
from geminibridge.engine.ledger import OWNER, Account, Totals, UsageTotals
from geminibridge.state.usage_schema import TOTALS_TABLES, NewerFormatError, migrate_for_reading

Row = dict[str, Any]  # by the names of the columns in `usage_schema.py`
_ATTEMPTS_READ_PER_REQUEST = 10
_OF_CLIENTS = "FROM attempts WHERE client_id IN (SELECT value FROM json_each(:ids))"
_ATTEMPTS_BY_MODEL = f"""
    SELECT day, provider, model, sum(input_tokens) AS input_tokens,
        sum(output_tokens) AS output_tokens, sum(cached_tokens) AS cached_tokens,
        sum(reasoning_tokens) AS thinking_tokens, sum(cost_usd) AS cost_usd,
        sum(charged_usd) AS charged_usd, sum(input_tokens IS NULL) AS uncounted,
        sum(cost_usd IS NULL AND input_tokens + output_tokens > 0) AS unpriced
    {_OF_CLIENTS} AND day >= :since GROUP BY 1, 2, 3
"""
_REQUESTS_BY_MODEL = f"""
    SELECT day, provider, model, count(*) AS requests, sum(status != 'ok') AS failed
    FROM generations WHERE day >= :since AND id IN (SELECT generation {_OF_CLIENTS})
    GROUP BY 1, 2, 3
"""


class LaunchStart(NamedTuple):
    time: float
    folder: str


def attempt_row(attempt: AttemptRecord) -> Row:
    """Returns the columns that tell how an attempt went."""
    return {
        "provider": attempt.provider,
        "model": attempt.model,
        "key_label": attempt.key.label or None,
        "status": attempt.outcome,
        **_usage_columns(attempt.usage),
        "cost_usd": attempt.cost,
        "charged_usd": attempt.charge,
    }


def booking_row(caller: Caller, attempt: AttemptRecord) -> Row:
    """Returns an attempt's whole row, with whose it is."""
    return {
        **attempt_row(attempt),
        "id": attempt.id,
        "client_id": caller.client_id or OWNER,
        **_origin_columns(caller, attempt),
    }


def generation_row(record: GenerationRecord) -> Row:
    last_key_label = record.attempts[-1].key.label if record.attempts else None
    return {
        **_origin_columns(record.caller, record),
        "dialect": record.caller.dialect,
        "alias": record.alias,
        "provider": record.provider,
        "model": record.model,
        "key_label": last_key_label or None,
        "streamed": record.streamed,
        "status": record.outcome,
        **_usage_columns(record.usage),
        "queue_wait_ms": milliseconds(record.queue_wait),
        "first_output_ms": milliseconds(record.first_output),
        "duration_ms": milliseconds(record.duration),
        "cost_usd": record.cost,
    }


def _origin_columns(caller: Caller, record: AttemptRecord | GenerationRecord) -> Row:
    return {
        "time": record.time,
        "day": str(record.day),
        "request_id": caller.request_id,
        "client": caller.client,
    }


def _usage_columns(usage: Usage | None) -> Row:
    """Returns the counts. Unknown ones are null, which is not zero."""
    return {
        "input_tokens": usage.input if usage else None,
        "output_tokens": usage.output if usage else None,
        "cached_tokens": usage.cached if usage else None,
        "reasoning_tokens": usage.reasoning if usage else None,
        "searches": usage.searches if usage else None,
        "pictures": usage.pictures if usage else None,
    }


def select_totals(database: sqlite3.Connection, since: str = "") -> UsageTotals:
    """Returns the daily totals from the day `since` on, or else all."""
    tables: list[dict[Account, Totals]] = []
    for table in TOTALS_TABLES:
        rows = database.execute(f"SELECT * FROM {table} WHERE day >= ?", [since])
        tables.append({(row[0], row[1], row[2]): Totals(*row[3:]) for row in rows})
    return UsageTotals(*tables)


def read_totals(path: Path, since: str = "") -> UsageTotals:
    with _open_for_reading(path) as database:
        return select_totals(database, since)


def read_launches(path: Path) -> dict[str, LaunchStart]:
    with _open_for_reading(path) as database:
        rows = database.execute("SELECT * FROM launches")
        return {row["id"]: LaunchStart(row["time"], row["folder"]) for row in rows}


def read_totals_by_model(path: Path, client_ids: set[str], since: str) -> dict[Account, Totals]:
    """Sums the rows of some clients. No table of totals has both a client and a model."""
    values = {"ids": json.dumps(sorted(client_ids)), "since": since}
    by_model: dict[Account, Totals] = {}
    with _open_for_reading(path) as database:
        for query in (_ATTEMPTS_BY_MODEL, _REQUESTS_BY_MODEL):
            for row in map(dict, database.execute(query, values)):
                account = (row.pop("day"), row.pop("provider"), row.pop("model"))
                by_model[account] = by_model.get(account, Totals()).plus(Totals(**row))
    return by_model


def latest_requests(path: Path, count: int) -> list[Row]:
    """Returns the last requests, newest first, each with the figures of all its attempts."""
    with _open_for_reading(path) as database:
        generations = _select_last(database, "generations", count)
        attempts = _select_last(database, "attempts", _ATTEMPTS_READ_PER_REQUEST * count)
    requests: dict[str, Row] = {row["request_id"]: row | {"attempts": []} for row in generations}
    request_of_generation = {row["id"]: row["request_id"] for row in generations}
    for attempt in attempts:
        request_id = request_of_generation.get(attempt["generation"])
        if attempt["generation"] is None:  # it was booked, and its request's end never came
            request_id = attempt["request_id"]
            if attempt["status"] == "running":
                attempt["status"] = "unfinished"
            requests.setdefault(request_id, _unfinished_request(attempt))
        if request_id:
            requests[request_id]["attempts"].append(attempt)
    rows = [request | _sums_of(request["attempts"]) for request in requests.values()]
    return sorted(rows, key=lambda row: row["time"], reverse=True)[:count]


def _unfinished_request(attempt: Row) -> Row:
    return {
        **attempt,
        "alias": None,
        "status": "unfinished",
        "message": "Its bridge was killed, or was still at work on it when this one started.",
        "attempts": [],
    }


def _sums_of(attempts: list[Row]) -> Row:
    """Sums each figure that any of the attempts has."""
    sums = {}
    for column in ("input_tokens", "output_tokens", "cost_usd", "charged_usd"):
        if known := [attempt[column] for attempt in attempts if attempt[column] is not None]:
            sums[column] = sum(known)
    return sums


def _select_last(database: sqlite3.Connection, table: str, count: int) -> list[Row]:
    """Returns a table's last rows, the oldest first."""
    query = f"SELECT * FROM {table} ORDER BY rowid DESC LIMIT ?"
    newest_first = database.execute(query, [count]).fetchall()
    return [dict(row) for row in reversed(newest_first)]


@contextmanager
def _open_for_reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Opens the file and changes nothing in it. A missing file reads as an empty one."""
    try:
        with closing(sqlite3.connect(path if path.exists() else ":memory:", timeout=5)) as database:
            migrate_for_reading(database)
            database.row_factory = sqlite3.Row
            yield database
    except NewerFormatError:
        raise SetupError(f"A later GeminiBridge wrote {path}. Upgrade to read it.") from None
    except sqlite3.Error as error:
        raise SetupError(
            f"Cannot read {path}: {error}. If it is damaged, `geminibridge usage --reset` sets "
            "it aside, and counts from zero."
        ) from None
