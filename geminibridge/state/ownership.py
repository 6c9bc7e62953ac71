"""Who made each file, cache or interaction that an upstream holds, and with which key."""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key
from geminibridge.core.secrets import digest
from geminibridge.system.files import read_typed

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
    """Keeps ownership across restarts, and forgets what has expired. Names have no case."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def get(self, name: str) -> Ownership | None:
        return self.among([name]).get(name)

    def among(self, names: Iterable[str]) -> dict[str, Ownership]:
        query = "SELECT * FROM names WHERE name = ?"
        with self._opened() as database:
            rows = {name: database.execute(query, [name.lower()]).fetchone() for name in names}
        return {name: Ownership(*row[1:]) for name, row in rows.items() if row}

    def latest_use(self, client_id: str | None, key: Key) -> int:
        """Ranks a key by when the client last made something with it. Never is 0."""
        query = "SELECT max(rowid) FROM names WHERE client_id IS ? AND key_fingerprint = ?"
        with self._opened() as database:
            return int(database.execute(query, [client_id, fingerprint(key)]).fetchone()[0] or 0)

    def record(self, name: str, ownership: Ownership) -> None:
        with self._opened() as database:
            database.execute(_RECORD, [name.lower(), *ownership])

    def forget(self, name: str) -> None:
        with self._opened() as database:
            database.execute("DELETE FROM names WHERE name = ?", [name.lower()])

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            if not self._path.exists():
                self._path.touch(mode=0o600)
            with closing(sqlite3.connect(self._path)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                self._migrate(database)
                cutoff = time.time() - _GRACE_SECONDS
                database.execute("DELETE FROM names WHERE expires < ?", [cutoff])
                yield database
        except (OSError, sqlite3.Error, ValidationError):
            # A client may see this, so it does not show the folder's path.
            raise SetupError(
                f"Cannot use {self._path.stem}.* in the state folder. The disk is full, or the "
                "file is damaged or from a later release. Mend that, or delete it to forget who "
                "made each file, cache and interaction."
            ) from None

    def _migrate(self, database: sqlite3.Connection) -> None:
        earlier = self._path.with_suffix(".json")
        match database.execute("PRAGMA user_version").fetchone():
            case (0,):
                text = read_typed(earlier)
                names = _JsonFile.model_validate_json(text).names if text else {}
                for statement in _VERSION_1:
                    database.execute(statement)
                database.executemany(_RECORD, [(name, *each) for name, each in names.items()])
            case (1,):
                earlier.unlink(missing_ok=True)  # only now is the copy surely on the disk
            case _:
                raise sqlite3.DatabaseError
