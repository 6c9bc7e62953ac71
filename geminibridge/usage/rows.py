"""Writes the ledger's changes to the usage file."""

import sqlite3
from dataclasses import dataclass, field

from geminibridge.core.conversation import Json
from geminibridge.core.events import Usage
from geminibridge.core.ledger import OWNER, Books, Totals
from geminibridge.core.records import Attempt, Caller, Record, milliseconds
from geminibridge.usage.schema import TOTALS

_MAX_ROWS = 50_000


def _adding_to(table: str, *account: str) -> str:
    """Builds the statement that adds to a day's totals, so that no report has to read every row."""
    blanks = ", ".join("?" * (len(account) + len(Totals._fields)))
    sums = (f"{n} = coalesce({n} + excluded.{n}, {n}, excluded.{n})" for n in Totals._fields)
    conflict = f"ON CONFLICT ({', '.join(account)}) DO UPDATE SET {', '.join(sums)}"
    return f"INSERT INTO {table} VALUES ({blanks}) {conflict}"


_ADD_TO_TOTALS = [_adding_to(table, *account) for table, account in TOTALS.items()]


@dataclass
class Changes:
    """What has been entered, and not yet written. Past a limit, only the totals are kept."""

    totals: Books = field(default_factory=Books)
    attempts: dict[str, Json | None] = field(default_factory=dict)  # None: it was never sent
    records: list[Record] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.totals.by_client)

    def note(self, caller: Caller, subject: Attempt | Record) -> None:
        if isinstance(subject, Record):
            self.records += [subject] * (len(self.records) < _MAX_ROWS)
        elif len(self.attempts) < _MAX_ROWS or subject.id in self.attempts:
            is_void = subject.outcome != "running" and not subject.is_sent
            self.attempts[subject.id] = None if is_void else _booking_row(caller, subject)

    def extend(self, later: "Changes") -> None:
        self.totals.add(later.totals)
        for attempt_id, row in later.attempts.items():
            if len(self.attempts) < _MAX_ROWS or attempt_id in self.attempts:
                self.attempts[attempt_id] = row
        self.records += later.records[: _MAX_ROWS - len(self.records)]

    def write_rows(self, database: sqlite3.Connection) -> None:
        for attempt_id, row in self.attempts.items():
            if row is None:
                database.execute("DELETE FROM attempts WHERE id = ?", [attempt_id])
            else:
                _insert(database, "attempts", row)
        for record in self.records:
            generation = _insert(database, "generations", _generation_row(record))
            database.executemany(
                "UPDATE attempts SET generation = ?, status = ? WHERE id = ?",
                [(generation, each.outcome, each.id) for each in record.attempts],
            )


def add_totals(database: sqlite3.Connection, books: Books) -> None:
    for statement, table in zip(_ADD_TO_TOTALS, books.tables, strict=True):
        database.executemany(statement, [(*account, *sums) for account, sums in table.items()])


def attempt_row(attempt: Attempt) -> Json:
    return {
        "provider": attempt.provider,
        "model": attempt.model,
        "key_label": attempt.key.label or None,
        "status": attempt.outcome,
        **_counts(attempt.usage),
        "cost_usd": attempt.cost,
        "charged_usd": attempt.charge,
    }


def _booking_row(caller: Caller, attempt: Attempt) -> Json:
    own = {"id": attempt.id, "client_id": caller.client_id or OWNER}
    return attempt_row(attempt) | own | _origin(caller, attempt)


def _generation_row(record: Record) -> Json:
    return {
        **_origin(record.caller, record),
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


def _origin(caller: Caller, subject: Attempt | Record) -> Json:
    when = {"time": subject.time, "day": str(subject.day)}
    return {**when, "request_id": caller.request_id, "client": caller.client}


def _counts(usage: Usage | None) -> Json:
    kinds = ("input", "output", "cached", "reasoning")
    pieces = {kind: getattr(usage, kind, None) for kind in ("searches", "pictures")}
    return {f"{kind}_tokens": getattr(usage, kind, None) for kind in kinds} | pieces


def _insert(database: sqlite3.Connection, table: str, row: Json) -> int | None:
    names, blanks = ", ".join(row), ", ".join("?" * len(row))
    statement = f"INSERT OR REPLACE INTO {table} ({names}) VALUES ({blanks})"
    return database.execute(statement, [*row.values()]).lastrowid
