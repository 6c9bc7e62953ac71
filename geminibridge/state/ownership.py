"""Who made each file, cache or interaction that an upstream holds, and with which key."""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from geminibridge.core.errors import SetupError, StateBusy
from geminibridge.core.keys import Key
from geminibridge.core.secrets import digest
from geminibridge.state.sqlite_files import is_busy, user_version
from geminibridge.system.files import read_user_text

_GRACE_SECONDS = 3600  # this machine's clock may be ahead of the upstream's
_VERSION_1 = [
    "CREATE TABLE names (name TEXT UNIQUE, client_id, key_fingerprint, expires, tokens)",
    "CREATE INDEX by_client ON names (client_id, key_fingerprint)",
    "CREATE INDEX by_expiry ON names (expires)",
    "PRAGMA user_version = 1",
]
_RECORD = "INSERT OR REPLACE INTO names VALUES (?, ?, ?, ?, ?)"


class Ownership(NamedTuple):
    client_id: str | None  # None for the owner's own token and the URL key
    key_fingerprint: str
    expires: float
    tokens: int = 0  # what naming it adds to a prompt, or an estimate


class _JsonFile(BaseModel):
    """Where release 2.1.0 kept the same."""

    version: Literal[1]
    names: dict[str, Ownership]


def fingerprint(key: Key) -> str:
    return digest(key.secret).hex()[:32]


class OwnershipFile:
    """Keeps ownership across restarts, and forgets what has expired. Names have no case.

    Every method may wait for the disk or for another process, so call them in a thread.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def get(self, name: str) -> Ownership | None:
        return self.among([name]).get(name)

    def among(self, names: Iterable[str]) -> dict[str, Ownership]:
        query = "SELECT * FROM names WHERE name = ? AND expires >= ?"
        owners = {}
        with self._open() as database:
            for name in names:
                if row := database.execute(query, [name.lower(), _cutoff()]).fetchone():
                    owners[name] = Ownership(*row[1:])
        return owners

    def keys_used_by(self, client_id: str | None, keys: Iterable[Key]) -> list[Key]:
        """Returns those of `keys` that made something which the client has, the latest first."""
        query = """SELECT rowid FROM names
            WHERE client_id IS ? AND key_fingerprint = ? AND expires >= ?
            ORDER BY rowid DESC LIMIT 1"""
        latest_use = {}
        with self._open() as database:
            for key in keys:
                row = database.execute(query, [client_id, fingerprint(key), _cutoff()]).fetchone()
                if row:
                    latest_use[key] = row[0]
        return sorted(latest_use, key=lambda key: latest_use[key], reverse=True)

    def record(self, name: str, ownership: Ownership) -> bool:
        """Notes a name's owner, and says whether it could. Another client's name stays theirs."""
        query = "SELECT 1 FROM names WHERE name = ? AND client_id IS NOT ?"
        with self._open_to_write() as database:
            if database.execute(query, [name.lower(), ownership.client_id]).fetchone():
                return False
            database.execute(_RECORD, [name.lower(), *ownership])
        return True

    def forget(self, name: str) -> None:
        with self._open_to_write() as database:
            database.execute("DELETE FROM names WHERE name = ?", [name.lower()])

    def check_writable(self) -> None:
        """Raises unless the write lock can be had."""
        with self._open_to_write():
            pass

    @contextmanager
    def _open_to_write(self) -> Iterator[sqlite3.Connection]:
        with self._open() as database, database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM names WHERE expires < ?", [_cutoff()])
            yield database

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """Opens the file. It takes no write lock, unless the file is new."""
        # A client may see these errors, so they do not show the folder's path.
        try:
            if not self._path.exists():
                self._path.touch(mode=0o600)
            with closing(sqlite3.connect(self._path)) as database:
                self._migrate(database)
                yield database
        except (OSError, sqlite3.Error, ValidationError) as error:
            if is_busy(error):
                raise StateBusy(
                    f"Another program holds {self._path.name} in the state folder. Try again, or "
                    "close that program."
                ) from None
            raise SetupError(
                f"Cannot use {self._path.stem}.* in the state folder. The disk is full, or the "
                "file is damaged or from a later release. Mend that, or delete it to forget who "
                "made each file, cache and interaction."
            ) from None

    def _migrate(self, database: sqlite3.Connection) -> None:
        json_file = self._path.with_suffix(".json")
        if user_version(database) == 0:
            with database:
                database.execute("BEGIN IMMEDIATE")
                if user_version(database) == 0:  # or else another process was quicker
                    _create(database, json_file)
        elif user_version(database) == 1:
            json_file.unlink(missing_ok=True)  # only now is the copy surely on the disk
        else:
            raise sqlite3.DatabaseError


def _create(database: sqlite3.Connection, json_file: Path) -> None:
    text = read_user_text(json_file)
    names = _JsonFile.model_validate_json(text).names if text else {}
    for statement in _VERSION_1:
        database.execute(statement)
    database.executemany(_RECORD, [(name, *ownership) for name, ownership in names.items()])


def _cutoff() -> float:
    return time.time() - _GRACE_SECONDS
