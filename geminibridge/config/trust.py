"""Asks before a working folder's files are obeyed, and remembers the answer."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.config.files import locked, private_folder, write_private
from geminibridge.config.folder_risks import Risk
from geminibridge.core.errors import SetupError

Ask = Callable[[str], bool]


class _Answer(BaseModel):
    fingerprint: str
    is_trusted: bool


class _File(BaseModel):
    version: Literal[1]
    files: dict[str, _Answer]


@dataclass
class Trust:
    """Decides whether a folder's file is obeyed. That folder must not be able to choose `store`."""

    store: Path
    ask: Ask | None  # None without a terminal

    def __post_init__(self) -> None:
        self.warnings: list[str] = []

    def allows(self, path: Path, risks: list[Risk]) -> bool:
        if not risks:
            return True
        settings = sorted((risk.name, risk.value) for risk in risks)
        fingerprint = hashlib.sha256(ascii(settings).encode()).hexdigest()
        shown = ascii(str(path))[1:-1].replace("\\\\", "\\")
        answer = self._read().files.get(shown)
        names = ", ".join(risk.name for risk in risks)
        stays_refused = answer is not None and not answer.is_trusted and self.ask is None
        if answer is None or (answer.fingerprint != fingerprint and not stays_refused):
            if self.ask is None:
                self.warnings.append(
                    f"{shown} sets {names}. That is obeyed unasked, since there is no terminal. "
                    "To review it, run `geminibridge doctor` there on a terminal."
                )
                return True
            effects = "".join(f"\n  {risk.name} {risk.effect}" for risk in risks)
            is_trusted = self.ask(f"The working folder has {shown}, in which:{effects}\nObey it?")
            answer = _Answer(fingerprint=fingerprint, is_trusted=is_trusted)
            self._remember(shown, answer)
        if not answer.is_trusted:
            self.warnings.append(
                f"As you chose, {shown} is not obeyed for {names}. To be asked again, delete "
                f"{self.store}."
            )
        return answer.is_trusted

    def _remember(self, shown: str, answer: _Answer) -> None:
        with suppress(OSError, SetupError):  # then it is asked again
            private_folder(self.store.parent)
            with locked(self.store):
                stored = self._read()  # another terminal may have answered meanwhile
                stored.files[shown] = answer
                write_private(self.store, stored.model_dump_json(indent=2) + "\n")

    def _read(self) -> _File:
        with suppress(OSError, ValidationError):
            return _File.model_validate_json(self.store.read_bytes())
        return _File(version=1, files={})
