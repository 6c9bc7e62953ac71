"""Where values come from: flags, the environment, then the `.env` files, in that order."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import platformdirs
from pydantic import TypeAdapter, ValidationError

from geminibridge.config import envfile
from geminibridge.config.files import Watched, typed_path
from geminibridge.config.folder_risks import is_risky, risks_in_env
from geminibridge.config.mistyped import CAPS, setting_meant
from geminibridge.config.trust import Ask, Trust
from geminibridge.core.errors import SetupError

SHELL = "the environment"  # as a source
NETWORK_VARIABLES = (
    "HTTPS_PROXY",
    "HTTP_PROXY",
    "NO_PROXY",
    "NODE_EXTRA_CA_CERTS",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
)
GOOGLE_VARIABLES = (
    "GEMINI_API_KEY",
    "GOOGLE_API_KEY",
    "GOOGLE_GENAI_USE_VERTEXAI",
    "GOOGLE_GENAI_USE_ENTERPRISE",
    "GOOGLE_CLOUD_PROJECT",
    "GOOGLE_CLOUD_LOCATION",
    "GOOGLE_CLOUD_QUOTA_PROJECT",
    "GOOGLE_APPLICATION_CREDENTIALS",
    "GOOGLE_GEMINI_BASE_URL",
    "GOOGLE_VERTEX_BASE_URL",
)
UPSTREAM_VARIABLES = (*GOOGLE_VARIABLES, *NETWORK_VARIABLES)
VERTEX_SWITCHES = (
    "GOOGLE_GENAI_USE_ENTERPRISE",
    "GOOGLE_GENAI_USE_VERTEXAI",
)  # by rank


@dataclass(frozen=True)
class Found:
    value: str = field(repr=False)
    source: str


class SettingMistake(SetupError):
    """A value that cannot be used. `source` is None if it is the default."""

    def __init__(self, message: str, name: str = "", source: str | None = None) -> None:
        super().__init__(message)
        self.name, self.source = name, source


class Environment:
    """Looks settings up by name. It watches the files, so a new key needs no restart."""

    def __init__(self, flags: Mapping[str, str] | None = None, ask: Ask | None = None) -> None:
        self.flags = dict(flags or {})
        # Given a name and a value, it says why that value is passed over, or returns None.
        self.objection: Callable[[str, str], str | None] = lambda _name, _value: None
        self.skipped: list[SettingMistake] = []  # their values count as unset
        self._gemini_file = Watched(Path.home() / ".gemini" / ".env", envfile.parse)
        self._folder_file = Watched(Path.cwd() / ".env", envfile.parse)
        self._files: list[Watched[envfile.EnvFile]] = []
        # With None, the folder's file is obeyed in all. Otherwise its risky settings count only
        # while they are as the owner saw them, since it is read again as it changes.
        self._approved: dict[str, str] | None = None

        own_home = self._home()  # before the folder's file has a say
        self.trust = Trust(own_home / "trusted.json", ask)
        self.is_own_folder = Path.cwd() in (own_home.resolve(), self._gemini_file.path.parent)
        if not self.is_own_folder:
            self._approved = self._review_folder_file()
        self._files.append(self._folder_file)
        self.home = self._home()
        if self.home != Path.cwd():
            self._files.append(Watched(self.home / ".env", envfile.parse))

    def _home(self) -> Path:
        if chosen := self.get("GEMINIBRIDGE_HOME"):
            return typed_path(chosen).absolute()
        return platformdirs.user_data_path("geminibridge", appauthor=False)

    def _review_folder_file(self) -> dict[str, str] | None:
        entries = self._folder_file.current().entries.items()
        risks = risks_in_env({n: entry.value for n, entry in entries if entry.value})
        if not self.trust.allows(self._folder_file.path, risks):
            return {}
        return {risk.name: risk.value for risk in risks} if self.trust.ask else None

    def _is_obeyed(self, file: object, name: str, value: str) -> bool:
        if file is not self._folder_file or self._approved is None:
            return True
        return not is_risky(name, value) or self._approved.get(name) == value

    def find(self, name: str) -> Found | None:
        """Returns a setting's value and source. An empty value counts as unset."""
        if name in self.flags:
            flag = "--" + name.lower().replace("_", "-")
            return Found(self.flags[name], flag) if self.flags[name] else None
        usable = (each for each in self.sources(name) if not self.objection(name, each.value))
        return next(usable, None)

    def passed_over(self, name: str) -> Iterator[str]:
        """Tells of each value that `find` skips on its way, and never shows one."""
        for found in self.sources(name):
            if not (reason := self.objection(name, found.value)):
                return
            yield f"{name} (from {found.source}) {reason}, so the bridge passes over it."

    def sources(self, name: str) -> Iterator[Found]:
        """Yields each place's value for a name, the one that outranks the others first."""
        skipped = [each.source for each in self.skipped if each.name == name]
        spellings = (name, name.lower()) if name.endswith("_PROXY") else (name,)
        for spelling in () if SHELL in skipped else spellings:
            if value := os.environ.get(spelling, "").strip():
                yield Found(value, SHELL)
        shared = [self._gemini_file] if name in UPSTREAM_VARIABLES else []
        for file in (*self._files, *shared):
            entry = file.current().entries.get(name.upper())
            if entry and (source := f"{file.path}, line {entry.line}") not in skipped:
                if entry.fault:
                    raise SettingMistake(f"{name} ({source}) {entry.fault}.", name, source)
                if entry.value and self._is_obeyed(file, name, entry.value):
                    yield Found(entry.value, source)

    def awaiting_consent(self, name: str) -> Found | None:
        """Returns the working folder's value, if it lacks nothing but the owner's consent."""
        file = self._folder_file
        entry = file.current().entries.get(name)
        if not entry or not entry.value or self._is_obeyed(file, name, entry.value):
            return None
        found = self.find(name)
        is_outranked = name in self.flags or (found and found.source == SHELL)
        return None if is_outranked else Found(entry.value, f"{file.path}, line {entry.line}")

    def version(self) -> object:
        """Returns a value that changes when one of the files does."""
        return [file.version() for file in (*self._files, self._gemini_file)]

    def get(self, name: str) -> str | None:
        found = self.find(name)
        return found.value if found else None

    def values(self, names: Collection[str]) -> dict[str, str]:
        return {name: value for name in names if (value := self.get(name))}

    def mistake(self, name: str, rule: str) -> SettingMistake:
        """Makes an error that names a setting and its source, and never its value."""
        source = found.source if (found := self.find(name)) else None
        return SettingMistake(f"{name} (from {source or 'its default'}) {rule}.", name, source)

    @cached_property
    def uses_vertex(self) -> bool:
        return bool(_switch(next(filter(None, map(self.get, VERTEX_SWITCHES)), "false")))

    def env_files(self) -> list[Path]:
        return [file.path for file in self._files if file.path.is_file()]

    def files_read(self) -> list[Path]:
        return [*self.env_files(), *filter(Path.is_file, [self._gemini_file.path])]

    def warnings(self, known: Collection[str]) -> list[str]:
        """Tells of each line that looks like a setting and has no effect."""
        warnings = [each for file in self._files for each in _idle_lines(file, known)]
        for name in VERTEX_SWITCHES:
            if (value := self.get(name)) and _switch(value) is None:
                warnings.append(str(self.mistake(name, "counts as false. Write true or false")))
        moved = self.find("GEMINIBRIDGE_HOME")
        if moved and self._home() != self.home:
            warnings.append(
                f"GEMINIBRIDGE_HOME ({moved.source}) has no effect in that file while the state "
                f"folder is {self.home}. Set it in the environment, and start again."
            )
        shared = self._gemini_file
        if shared.path not in self.env_files():
            warnings += [
                f"{name} ({shared.path}, line {entry.line}) has no effect in that file. "
                f"Move it to {self.home / '.env'}."
                for name, entry in shared.current().entries.items()
                if name in CAPS and entry.value and not self.get(name)
            ]
        return warnings


def _switch(value: str) -> bool | None:
    """Reads a switch as `Settings` does. It returns None for any other word."""
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        return None


def _idle_lines(file: Watched[envfile.EnvFile], known: Collection[str]) -> Iterator[str]:
    content = file.current()
    for name, entry in content.entries.items():
        if entry.line in content.unread:
            continue
        where = f"{name} ({file.path}, line {entry.line})"
        if name not in known and (meant := setting_meant(name, known)):
            yield f"{where} is not a setting, so it has no effect. Did you mean {meant}?"
        if name in known and entry.overrides_line:
            yield (
                f"{where} is also set on line {entry.overrides_line}. "
                "The later one counts; remove the other."
            )
        for cap in CAPS:
            if f"{cap}=" in entry.value:  # appended to a file that had no final newline
                yield f"{where} has {cap} in its value. Put that on a line of its own."
    for number, label in content.unread.items():
        # With no sign after the name, its last word may be the value.
        names = (label, *label.rsplit(maxsplit=1)[:-1])
        if meant := next(filter(None, (setting_meant(name, known) for name in names)), None):
            yield (
                f"{file.path}, line {number} is not NAME=value, so it has no effect. "
                f"Did you mean {meant}?"
            )
