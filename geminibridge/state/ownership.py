"""Who made each file or cache that an upstream holds, and with which key."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key
from geminibridge.system.files import Watched, locked, write_private

_GRACE_SECONDS = 3600  # this machine's clock may be ahead of the upstream's


class Ownership(BaseModel):
    client_id: str | None  # None for the owner's own token and the URL key
    key_fingerprint: str
    expires: float
    tokens: int = 0  # what naming it adds to a prompt, or an estimate


class _File(BaseModel):
    version: Literal[1]
    names: dict[str, Ownership]


def fingerprint(key: Key) -> str:
    return hashlib.sha256(key.secret.encode()).hexdigest()[:32]


def _unexpired(names: dict[str, Ownership]) -> dict[str, Ownership]:
    cutoff = time.time() - _GRACE_SECONDS
    return {name: each for name, each in names.items() if each.expires > cutoff}


class OwnershipFile:
    """Keeps ownership across restarts, and forgets what has expired."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = Watched(path, self._parse)

    def all(self) -> dict[str, Ownership]:
        """Returns the names that have not expired, the oldest first."""
        return _unexpired(self._file.current())

    def record(self, name: str, ownership: Ownership) -> None:
        with self._editing() as names:
            names[name] = ownership

    def forget(self, name: str) -> None:
        with self._editing() as names:
            names.pop(name, None)

    @contextmanager
    def _editing(self) -> Iterator[dict[str, Ownership]]:
        # A client may see the error, so it does not show the folder's path.
        with locked(self._path, f"{self._path.name} in the state folder"):
            yield (names := _unexpired(self._file.read()))
            write_private(self._path, _File(version=1, names=names).model_dump_json())

    def _parse(self, text: str) -> dict[str, Ownership]:
        try:
            return _File.model_validate_json(text).names if text else {}
        except ValidationError:
            raise SetupError(
                f"{self._path.name} in the state folder is damaged, or from a newer version. "
                "Restore it, or delete it to forget who made each file and cache."
            ) from None
