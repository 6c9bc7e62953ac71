"""Who made each file or cache that an upstream holds, and with which key."""

import hashlib
import time
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.config.files import Watched, write_private
from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key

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


class OwnershipFile:
    """Keeps ownership across restarts, and forgets what has expired."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = Watched(path, self._parse)

    def all(self) -> dict[str, Ownership]:
        """Returns the names that have not expired, the oldest first."""
        cutoff = time.time() - _GRACE_SECONDS
        return {name: each for name, each in self._file.current().items() if each.expires > cutoff}

    def record(self, name: str, ownership: Ownership) -> None:
        self._write(self.all() | {name: ownership})

    def forget(self, name: str) -> None:
        self._write({other: each for other, each in self.all().items() if other != name})

    def _write(self, names: dict[str, Ownership]) -> None:
        try:
            write_private(self._path, _File(version=1, names=names).model_dump_json())
        except OSError as error:
            raise SetupError(
                f"Cannot write {self._path.name} in the state folder: {error.strerror}. Mend that."
            ) from None

    def _parse(self, text: str) -> dict[str, Ownership]:
        try:
            return _File.model_validate_json(text).names if text else {}
        except ValidationError:
            raise SetupError(
                f"{self._path.name} in the state folder is damaged, or from a newer version. "
                "Restore it, or delete it to forget who made each file and cache."
            ) from None
