"""What waits to be written to the usage file, and how it is written."""

import sqlite3
from dataclasses import dataclass, field

from geminibridge.core.caller import Caller, Launch
from geminibridge.core.records import AttemptRecord, GenerationRecord
from geminibridge.engine.ledger import Totals, UsageTotals
from geminibridge.state.usage_file import Row, booking_row, generation_row
from geminibridge.state.usage_schema import TOTALS_TABLES

_MAX_ROWS = 50_000


@dataclass
class PendingWrites:
    """What has been entered, and not yet written. Past a limit, only the totals are kept."""

    totals: UsageTotals = field(default_factory=UsageTotals)
    attempts: dict[str, Row | None] = field(default_factory=dict)  # None: it was never sent
    generations: list[GenerationRecord] = field(default_factory=list)
    launches: dict[str, Launch] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        return not self.totals.by_client

    def add_row(self, caller: Caller, record: AttemptRecord | GenerationRecord) -> None:
        if caller.launch and caller.launch.folder:
            self.launches[caller.launch.id] = caller.launch
        if isinstance(record, GenerationRecord):
            if len(self.generations) < _MAX_ROWS:
                self.generations.append(record)
        elif self._has_room_for(record.id):
            was_never_sent = record.outcome != "running" and not record.is_sent
            self.attempts[record.id] = None if was_never_sent else booking_row(caller, record)

    def extend(self, later: "PendingWrites") -> None:
        self.totals.add(later.totals)
        self.launches |= later.launches
        for attempt_id, row in later.attempts.items():
            if self._has_room_for(attempt_id):
                self.attempts[attempt_id] = row
        room = _MAX_ROWS - len(self.generations)
        self.generations += later.generations[:room]

    def write_rows(self, database: sqlite3.Connection) -> None:
        for launch in self.launches.values():
            start = {"id": launch.id, "time": launch.started, "folder": launch.folder}
            _insert(database, "launches", start)
        for attempt_id, row in self.attempts.items():
            if row is None:
                database.execute("DELETE FROM attempts WHERE id = ?", [attempt_id])
            else:
                _insert(database, "attempts", row)
        for record in self.generations:
            generation_id = _insert(database, "generations", generation_row(record))
            database.executemany(
                "UPDATE attempts SET generation = ?, status = ? WHERE id = ?",
                [(generation_id, attempt.outcome, attempt.id) for attempt in record.attempts],
            )

    def _has_room_for(self, attempt_id: str) -> bool:
        return attempt_id in self.attempts or len(self.attempts) < _MAX_ROWS


def add_totals(database: sqlite3.Connection, usage_totals: UsageTotals) -> None:
    """Adds to each day's stored totals, so that no report has to read every row."""
    for statement, table in zip(_ADD_TO_TOTALS, usage_totals.tables, strict=True):
        database.executemany(statement, [(*account, *sums) for account, sums in table.items()])


def _insert(database: sqlite3.Connection, table: str, row: Row) -> int | None:
    """Inserts or replaces a row, and returns its id."""
    columns = ", ".join(row)
    statement = f"INSERT OR REPLACE INTO {table} ({columns}) VALUES ({_placeholders(len(row))})"
    return database.execute(statement, list(row.values())).lastrowid


def _placeholders(count: int) -> str:
    return ", ".join(["?"] * count)


def _add_to_totals_statement(table: str, key_columns: tuple[str, ...]) -> str:
    values = _placeholders(len(key_columns) + len(Totals._fields))
    # A sum with null is null, so an unknown cost on one side gives way to the other's.
    sums = ", ".join(
        f"{column} = coalesce({column} + excluded.{column}, {column}, excluded.{column})"
        for column in Totals._fields
    )
    keys = ", ".join(key_columns)
    return f"INSERT INTO {table} VALUES ({values}) ON CONFLICT ({keys}) DO UPDATE SET {sums}"


_ADD_TO_TOTALS = [_add_to_totals_statement(table, keys) for table, keys in TOTALS_TABLES.items()]
