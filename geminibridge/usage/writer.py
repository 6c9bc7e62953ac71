"""Writes usage rows from a thread of its own, so that no request waits for the disk."""

import sqlite3
import threading
import time
from collections import deque
from contextlib import closing
from datetime import date
from pathlib import Path

import structlog

from geminibridge.core.errors import SetupError
from geminibridge.core.records import Record
from geminibridge.usage.report import Charge, charges_this_month, total_of
from geminibridge.usage.rows import append, day_of
from geminibridge.usage.schema import NewerFormat

log = structlog.get_logger()
_MAX_WAITING = 50_000
_GATHER_SECONDS, _RETRY_SECONDS = 0.2, 2
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class UsageWriter:
    """Queues and writes usage rows, and tells what has been spent, queued rows included."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: deque[Record] = deque()
        self._has_work = threading.Event()
        self._closing = threading.Event()
        self._failing = False
        self._lock = threading.Lock()  # a row is either waiting or charged, never both or neither
        self._charged: list[Charge] = []
        self._file_seen: object = None
        self._catch_up(written=0)
        self._thread = threading.Thread(target=self._run, name="usage", daemon=True)
        self._thread.start()

    def add(self, record: Record) -> None:
        with self._lock:
            if len(self._waiting) < _MAX_WAITING:
                self._waiting.append(record)
        self._has_work.set()

    def spent(self, since: date, client_id: str | None) -> float:
        with self._lock:
            charges = self._charged + [_charge(record) for record in self._waiting]
        return total_of(charges, since, client_id)

    def close(self) -> None:
        self._closing.set()
        self._has_work.set()
        self._thread.join(timeout=3)

    def _run(self) -> None:
        while not self._closing.is_set():
            while not self._has_work.wait(_RETRY_SECONDS):
                self._catch_up(written=0)  # another bridge may share the file
            self._closing.wait(_RETRY_SECONDS if self._failing else _GATHER_SECONDS)
            self._has_work.clear()
            self._flush()
        self._flush()

    def _flush(self) -> None:
        """Writes the queued rows. Those that cannot be written yet stay for the next try."""
        rows = [self._waiting[index] for index in range(len(self._waiting))]
        try:
            if rows:
                self._write_or_start_afresh(rows)
        except (OSError, sqlite3.Error, NewerFormat) as error:
            if not self._failing:
                is_newer = isinstance(error, NewerFormat)
                reason = "a later release wrote it" if is_newer else str(error)
                log.warning("usage_not_written", file=str(self._path), reason=reason)
            self._failing = True
            self._has_work.set()
        else:
            self._failing = False
            self._catch_up(written=len(rows))

    def _catch_up(self, written: int) -> None:
        charged = self._charged + [_charge(self._waiting[index]) for index in range(written)]
        try:
            changed = self._path.stat().st_mtime_ns if self._path.exists() else None
            if written or changed != self._file_seen:
                self._file_seen = changed
                charged = charges_this_month(self._path)
        except (OSError, SetupError) as error:
            log.warning("spending_not_read", reason=str(error))
        with self._lock:
            self._charged = charged
            for _ in range(written):
                self._waiting.popleft()

    def _write_or_start_afresh(self, rows: list[Record]) -> None:
        try:
            self._write(rows)
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _DAMAGE:
                raise
            aside = self._path.with_suffix(f".damaged-{time.time_ns()}.sqlite3")
            self._path.rename(aside)
            log.warning("usage_file_damaged", kept_as=str(aside))
            self._write(rows)

    def _write(self, rows: list[Record]) -> None:
        # Opened each time, so that a file which is moved or shared with another bridge is followed.
        if not self._path.exists():
            self._path.touch(mode=0o600)
        with closing(sqlite3.connect(self._path, timeout=2)) as database:
            append(database, rows)


def _charge(record: Record) -> Charge:
    return day_of(record), record.caller.client_id or "", record.charge
