"""The key that placeholders are made with. It is stored, so that they outlast a restart."""

import secrets
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from geminibridge.core.errors import SetupError
from geminibridge.system.files import write_private


class _KeyFile(BaseModel):
    version: Literal[1]
    key: str = Field(pattern=r"^[0-9a-f]{64}$", repr=False)


class MaskKey:
    """It is made, or read, when the first secret is masked."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.loaded: str | None = None

    def __call__(self) -> bytes:
        if self.loaded is None:
            self.loaded = self._read_or_make()
        return bytes.fromhex(self.loaded)

    def _read_or_make(self) -> str:
        try:
            if not self._path.exists():
                made = _KeyFile(version=1, key=secrets.token_hex(32))
                write_private(self._path, made.model_dump_json() + "\n", replace=False)
            return _KeyFile.model_validate_json(self._path.read_bytes()).key
        except (OSError, ValidationError):
            raise SetupError(
                f"The request holds a secret, and was not sent, because {self._path.name} in the "
                "state folder cannot be used. Make room on the disk, or delete that file to have a "
                "new one made.",
                cause="the key for masking cannot be used",
            ) from None
