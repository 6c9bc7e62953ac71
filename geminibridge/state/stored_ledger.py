"""Keeps the ledger in the usage file, from a thread of its own."""

import asyncio
import copy
import sqlite3
import threading
import time
from concurrent.futures import Future
from contextlib import closing, suppress
from datetime import date, timedelta
from pathlib import Path

from geminibridge.core.caller import Caller
from geminibridge.core.log import log
from geminibridge.core.records import AttemptRecord, GenerationRecord
from geminibridge.engine.ledger import Ledger, Totals, UsageTotals, entry_for
from geminibridge.state.sqlite_files import is_damage
from geminibridge.state.usage_checkpoint import lost_totals, read_checkpoint, write_checkpoint
from geminibridge.state.usage_file import select_totals
from geminibridge.state.usage_schema import (
    NewerFormatError,
    migrate,
    migrate_for_reading,
    schema_version,
)
from geminibridge.state.usage_writes import PendingWrites, add_totals
from geminibridge.system.watching import FileVersion, file_version

_BATCH_SECONDS = 0.2  # entries that come within this time are written together
_POLL_SECONDS = 2
_CHECKPOINT_SECONDS = 60
_DAYS_IN_MEMORY = 62  # this month and the last


class StoredLedger(Ledger):
    """A ledger whose totals are the file's, plus the entries that still wait for the file.

    Once the file has been read, the totals in memory are whole. So caps hold while it cannot be
    written, and whatever it loses is put back from them. Before that, nothing is known. A
    checkpoint does the same for a file that lost something while no bridge ran.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._lock = threading.Lock()  # for `usage_totals`, `_pending` and `_next_write`
        self._pending = PendingWrites()
        self._next_write: Future[None] = Future()
        self._has_work = threading.Event()
        self._is_urgent = threading.Event()
        self._is_closing = False
        self._is_failing = False
        self._version_read: FileVersion | None = None
        self._version_written: FileVersion | None = None
        self._last_attempt: str | None = None  # its id. A file without its row is an older copy
        self._checkpoint_at = float("-inf")
        self._version_in_checkpoint: FileVersion | None = None
        self.is_known = False
        self._sync(check_for_changes=True)
        self._thread = threading.Thread(target=self._run, name="ledger", daemon=True)
        self._thread.start()

    async def flush(self) -> None:
        if self._is_failing:
            return  # the warning says that spending is counted in memory only
        with self._lock:
            written = asyncio.wrap_future(self._next_write)
        self._wake_at_once()
        await asyncio.wait([written], timeout=2 * _POLL_SECONDS)

    def close(self) -> None:
        self._is_closing = True
        self._wake_at_once()
        self._thread.join(timeout=10)

    def _enter(
        self, caller: Caller, subject: AttemptRecord | GenerationRecord, totals: Totals
    ) -> None:
        entry = entry_for(caller, subject, totals)
        with self._lock:
            self.usage_totals.add(entry)
            self._pending.totals.add(entry)
            self._pending.add_row(caller, subject)
        self._has_work.set()

    def _wake_at_once(self) -> None:
        self._is_urgent.set()
        self._has_work.set()

    def _run(self) -> None:
        last_check = time.monotonic()
        while not self._is_closing:
            if self._has_work.wait(_POLL_SECONDS):
                self._is_urgent.wait(_POLL_SECONDS if self._is_failing else _BATCH_SECONDS)
            self._has_work.clear()
            self._is_urgent.clear()
            # Another bridge may share the file, or it may have been damaged.
            is_check_due = time.monotonic() - last_check >= _POLL_SECONDS
            if is_check_due:
                last_check = time.monotonic()
            self._sync(check_for_changes=is_check_due)
            if time.monotonic() - self._checkpoint_at >= _CHECKPOINT_SECONDS:
                self._save_checkpoint()
        self._sync(check_for_changes=True)
        self._save_checkpoint()

    def _save_checkpoint(self) -> None:
        if self._is_failing or self._version_read == self._version_in_checkpoint:
            return
        self._checkpoint_at = time.monotonic()
        with suppress(OSError):  # the usage file's own warning tells of a full disk
            write_checkpoint(self._path, self._totals_without_pending())
            self._version_in_checkpoint = self._version_read

    def _sync(self, *, check_for_changes: bool) -> None:
        """Writes what is pending. If asked to, it also reads the file's totals if they changed."""
        with self._lock:
            batch = self._pending
            self._pending = PendingWrites()
            this_write = self._next_write
            self._next_write = Future()
        try:
            # A settlement must not be taken off a file that has lost its booking.
            has_changed = not batch.is_empty and file_version(self._path) != self._version_written
            if has_changed or not self.is_known:
                self._reload(batch)
            if not batch.is_empty:
                self._write(batch)
                batch = PendingWrites()
            if check_for_changes and file_version(self._path) != self._version_read:
                self._reload(batch)
        except Exception as error:  # even after a bug, the thread and the batch must go on
            is_expected = isinstance(error, OSError | sqlite3.Error | NewerFormatError)
            if not (is_expected or self._is_failing):
                log.error("bug", task="ledger", exc_info=error)
            with self._lock:
                batch.extend(self._pending)
                self._pending = batch
            if isinstance(error, NewerFormatError):
                self.is_known = False  # another bridge counts there now
            self._note_failure(error)
        this_write.set_result(None)

    def _reload(self, batch: PendingWrites) -> None:
        """Reads the file's totals, or makes the file again if it is damaged or lost.

        `batch` has been taken from `_pending`, and is not yet written.
        """
        version = file_version(self._path)
        known = self._totals_in_file(batch) if self.is_known else read_checkpoint(self._path)
        try:
            self._load_totals(batch, known)
        except sqlite3.DatabaseError as error:
            if not (is_damage(error) and self.is_known):
                raise
            if batch.is_empty:  # or else its own write follows
                self._write(batch)  # a new file gets all the totals in memory
        self._version_read = version
        self._note_success()

    def _load_totals(self, batch: PendingWrites, known: UsageTotals) -> None:
        """Takes the file's totals into memory, and puts back what it lacks of those `known`.

        It raises if the file cannot be written, so that the owner is warned before spending.
        """
        if not (self._path.exists() or known.by_client):
            self.is_known = True
            return
        since = str(date.today() - timedelta(days=_DAYS_IN_MEMORY))  # noqa: DTZ011
        with self._connect() as database:
            migrate_for_reading(database)
            stored, lost = self._stored_and_lost(database, known, since)
            database.rollback()
            stored.add(lost)
            self._replace_totals(stored, batch)
            database.execute("BEGIN IMMEDIATE")
            migrate(database)
            # Under the lock, so that two bridges do not both put it back.
            _, lost = self._stored_and_lost(database, known, since)
            if lost.by_client:
                add_totals(database, lost)
                database.commit()
                self._last_attempt = None
                log.warning("usage_restored", file=str(self._path))
            else:
                database.execute("PRAGMA user_version = 0")  # fails if the file is read-only
                database.rollback()

    def _stored_and_lost(
        self, database: sqlite3.Connection, known: UsageTotals, since: str
    ) -> tuple[UsageTotals, UsageTotals]:
        stored = select_totals(database, since)
        row = database.execute("SELECT 1 FROM attempts WHERE id = ?", [self._last_attempt])
        is_rolled_back = self._last_attempt is not None and row.fetchone() is None
        row.close()
        return stored, lost_totals(stored, known, since, is_rolled_back=is_rolled_back)

    def _connect(self) -> closing[sqlite3.Connection]:
        # Opened each time, so that a file which is moved or shared with another bridge is followed.
        if not self._path.exists():
            self._path.touch(mode=0o600)
        return closing(sqlite3.connect(self._path, timeout=_POLL_SECONDS))

    def _replace_totals(self, stored: UsageTotals, batch: PendingWrites) -> None:
        with self._lock:
            stored.add(batch.totals)
            stored.add(self._pending.totals)
            self.usage_totals = stored
            self.is_known = True

    def _write(self, batch: PendingWrites) -> None:
        """Writes a batch. A damaged file is set aside, and a new one takes its place."""
        try:
            self._commit(batch)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            kept_as = set_aside(self._path)
            log.warning("usage_file_damaged", kept_as=str(kept_as))
            self._commit(batch)
            self._is_failing = False
            self.warning = (
                f"The usage file was damaged, and is kept as {kept_as.name}. The new one has only "
                "the totals that this bridge had read or counted."
            )
        self._note_success()

    def _commit(self, batch: PendingWrites) -> None:
        with self._connect() as database, database:
            database.execute("BEGIN IMMEDIATE")
            is_new_file = schema_version(database) == 0
            migrate(database)
            batch.write_rows(database)
            add_totals(database, self._totals_without_pending() if is_new_file else batch.totals)
        self._version_written = file_version(self._path)
        for attempt_id, row in batch.attempts.items():
            if row is not None:
                self._last_attempt = attempt_id
            elif attempt_id == self._last_attempt:  # it was never sent, so its row is deleted
                self._last_attempt = None

    def _totals_in_file(self, batch: PendingWrites) -> UsageTotals:
        """Returns what the file should hold before a batch is written."""
        totals = self._totals_without_pending()
        totals.add(batch.totals, sign=-1)
        return totals

    def _totals_without_pending(self) -> UsageTotals:
        """Returns the totals in memory, less what the next write will add."""
        with self._lock:
            usage_totals = copy.deepcopy(self.usage_totals)
            usage_totals.add(self._pending.totals, sign=-1)
        return usage_totals

    def _note_success(self) -> None:
        if self._is_failing:
            self._is_failing = False
            self.warning = None

    def _note_failure(self, error: Exception) -> None:
        if isinstance(error, NewerFormatError):
            reason = "a later release wrote it"
        elif isinstance(error, OSError | sqlite3.Error):
            reason = str(error)
        else:
            reason = "the bridge hit a bug"
        if not self._is_failing:
            log.warning("usage_not_written", file=str(self._path), reason=reason)
        self._is_failing = True
        if self.is_known:
            consequence = (
                "Spending is counted in memory only, so a restart would forget it. Mend that file."
            )
        else:
            consequence = (
                "Earlier spending is unknown, so every request under a cap is refused. Upgrade, "
                "or run `geminibridge usage --reset` to count from zero."
            )
        self.warning = f"Cannot use {self._path}: {reason}. {consequence}"


def set_aside(path: Path) -> Path:
    """Renames a damaged usage file, and returns its new path."""
    return path.rename(path.with_suffix(f".damaged-{time.time_ns()}.sqlite3"))


class DemoLedger(StoredLedger):
    """Files every request under the provider `demo`, at no cost."""

    def book(self, caller: Caller, attempt: AttemptRecord) -> None:
        attempt.provider = "demo"
        attempt.charge = 0
        super().book(caller, attempt)

    def settle(self, caller: Caller, attempt: AttemptRecord) -> bool:
        attempt.cost = 0
        attempt.charge = 0
        return super().settle(caller, attempt)

    def count_request(self, record: GenerationRecord) -> None:
        record.provider = "demo"
        super().count_request(record)
