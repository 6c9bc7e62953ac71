"""Stores the notes of `core/notes.py`, each encrypted with its own key.

A key is a digest of a conversation, and is not stored: a row has only a name that is derived from
it. So a note opens only for someone who has that part of the conversation, or guesses it.
"""

import asyncio
import hashlib
import hmac
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from geminibridge.core.background import log_bugs
from geminibridge.core.log import log
from geminibridge.state.sqlite_files import is_busy, is_damage, user_version

BYTES_FOR_A_CLIENT = 100_000_000
KEPT_SECONDS = 30 * 24 * 3600  # after a note's last use
_BATCH_SECONDS = 0.02  # short, since a bridge that is killed loses what still waits
_PRUNE_SECONDS = 3600
_PAUSE_WHEN_LOCKED = 10  # seconds without reading, so that not every request waits for the lock
_MAX_DEFERRED = 2000  # notes
_ROW_BYTES = 100
_NONCE_BYTES = 12
_Batch = dict[tuple[str, bytes], bytes | None]  # by client and key. None: it was only used
_VERSION_1 = [
    """CREATE TABLE notes (
        name BLOB PRIMARY KEY, client TEXT NOT NULL, used REAL NOT NULL, size INTEGER NOT NULL,
        sealed BLOB NOT NULL
    )""",
    "PRAGMA user_version = 1",
]
_PRUNE = """DELETE FROM notes WHERE rowid IN (
    SELECT id FROM (
        SELECT rowid AS id, used,
            sum(size) OVER (PARTITION BY client ORDER BY used DESC, rowid DESC) AS total
        FROM notes
    ) WHERE used < ? OR total > ?
)"""


class SealedNoteFile:
    """A `NoteFile`. It never raises: while the file cannot be used, notes are in memory alone."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer = ThreadPoolExecutor(1, "notes")
        self._reader = ThreadPoolExecutor(1, "notes")
        self._locked_until = 0.0
        self._deferred: _Batch = {}  # the file was locked; only the writer touches this
        self._lock = threading.Lock()  # for `_pending`
        self._pending: _Batch = {}
        self._prune_at = 0.0
        self._bytes_since_pruning = 0
        self._has_warned = False

    async def read(self, client: str, keys: Sequence[bytes]) -> dict[bytes, bytes] | None:
        return await asyncio.wrap_future(self._reader.submit(self._read, client, keys))

    def _read(self, client: str, keys: Sequence[bytes]) -> dict[bytes, bytes] | None:
        if time.monotonic() < self._locked_until:
            return None
        query = "SELECT sealed FROM notes WHERE name = ? AND used >= ?"
        notes = {}
        try:
            with self._open() as database:
                database.execute("BEGIN")
                for key in keys:
                    row = database.execute(query, [_name(client, key), _cutoff()]).fetchone()
                    if row and (note := _unseal(client, key, row[0])):
                        notes[key] = note
        except (OSError, sqlite3.Error) as error:
            if is_busy(error):
                self._locked_until = time.monotonic() + _PAUSE_WHEN_LOCKED
            self._on_failure(error)
            return None
        for key in notes:
            self._enqueue(client, key, None)
        return notes

    def write(self, client: str, key: bytes, note: bytes) -> None:
        self._enqueue(client, key, note)

    def flush(self) -> None:
        """Returns when all that was noted so far has been written."""
        self._writer.submit(self._write_batch).result()

    def _enqueue(self, client: str, key: bytes, note: bytes | None) -> None:
        with self._lock:
            if not self._pending:
                self._writer.submit(self._write_batch)
            self._pending[client, key] = note or self._pending.get((client, key))

    def _write_batch(self) -> None:
        time.sleep(_BATCH_SECONDS)
        with self._lock:
            batch = self._pending
            self._pending = {}
        batch |= {place: note for place, note in self._deferred.items() if not batch.get(place)}
        self._deferred = {}
        if not batch:
            return
        with log_bugs("notes"):
            try:
                with self._open() as database, database:
                    for (client, key), note in batch.items():
                        self._write_row(database, client, key, note)
                    self._prune_if_due(database)
            except (OSError, sqlite3.Error) as error:
                if is_busy(error) and len(batch) <= _MAX_DEFERRED:
                    self._deferred = batch
                self._on_failure(error)

    def _write_row(
        self, database: sqlite3.Connection, client: str, key: bytes, note: bytes | None
    ) -> None:
        name = _name(client, key)
        if note is None:
            database.execute("UPDATE notes SET used = ? WHERE name = ?", [time.time(), name])
            return
        size = len(note) + _ROW_BYTES
        row = [name, client, time.time(), size, _seal(client, key, note)]
        database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?, ?, ?, ?)", row)
        self._bytes_since_pruning += size

    def _prune_if_due(self, database: sqlite3.Connection) -> None:
        """Deletes what has expired, and each client's oldest notes beyond its share."""
        slack = BYTES_FOR_A_CLIENT // 10
        if time.monotonic() >= self._prune_at or self._bytes_since_pruning > slack:
            database.execute(_PRUNE, [_cutoff(), BYTES_FOR_A_CLIENT - slack])
            self._prune_at = time.monotonic() + _PRUNE_SECONDS
            self._bytes_since_pruning = 0

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        if not self._path.exists():
            self._path.touch(mode=0o600)
        with closing(sqlite3.connect(self._path, timeout=2)) as database:
            if user_version(database) == 0:
                _create(database)
            if user_version(database) != 1:
                raise sqlite3.NotSupportedError("a later release wrote it")
            yield database

    def _on_failure(self, error: OSError | sqlite3.Error) -> None:
        if is_damage(error):
            with suppress(OSError):
                self._path.unlink()  # the next write starts a new one
        if not self._has_warned:
            self._has_warned = True
            log.warning("notes_not_stored", file=str(self._path), reason=str(error))


def _create(database: sqlite3.Connection) -> None:
    database.execute("PRAGMA auto_vacuum = FULL")
    with database:
        database.execute("BEGIN IMMEDIATE")
        if user_version(database) == 0:  # or else another thread or bridge was quicker
            for statement in _VERSION_1:
                database.execute(statement)


def _cutoff() -> float:
    return time.time() - KEPT_SECONDS


def _derive(purpose: str, client: str, key: bytes) -> bytes:
    return hmac.digest(key, f"{purpose} {client}".encode(), hashlib.sha256)


def _name(client: str, key: bytes) -> bytes:
    return _derive("name", client, key)[:16]


def _seal(client: str, key: bytes, note: bytes) -> bytes:
    # Imported late, since only a running bridge needs it.
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    nonce = os.urandom(_NONCE_BYTES)
    return nonce + AESGCM(_derive("seal", client, key)).encrypt(nonce, note, None)


def _unseal(client: str, key: bytes, sealed: bytes) -> bytes | None:
    """Returns None for a row that is damaged."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    with suppress(InvalidTag, ValueError, TypeError):
        nonce = sealed[:_NONCE_BYTES]
        return AESGCM(_derive("seal", client, key)).decrypt(nonce, sealed[_NONCE_BYTES:], None)
    return None
