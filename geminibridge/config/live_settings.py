"""Follows the settings files while the bridge runs, and puts their changes in force."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from geminibridge.config.settings_report import SettingsReport, describe_settings
from geminibridge.config.setup import ROUTES_FILE, Setup
from geminibridge.config.snapshot import Snapshot
from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.settings import CAP_NAMES, SETTING_NAMES, UPSTREAM_VARIABLES
from geminibridge.system.watching import FileVersion, file_version

_APPLY_AT_ONCE = (
    *CAP_NAMES,
    "PRO_MODEL",
    "FLASH_MODEL",
    "IMAGE_MODEL",
    "SPEECH_MODEL",
    "TRANSCRIPTION_MODEL",
    "FALLBACK_MODELS",
    "MASK_SECRETS",
    "NOTIFY_DESKTOP",
    "NOTIFY_COMMAND",
    "GEMINI_API_KEY_COMMAND",
    "MAX_HISTORY_MESSAGES",
    "MAX_MESSAGES",
    "MAX_MESSAGE_CHARS",
    "RATE_LIMIT_MAX_REQUESTS",
    "RATE_LIMIT_WINDOW_SECONDS",
    *(name for name in UPSTREAM_VARIABLES if not name.startswith("GOOGLE_GENAI_USE_")),
)
# Each of these keeps the value that the bridge started with, so none can half apply.
NEED_RESTART = tuple(name for name in SETTING_NAMES if name not in _APPLY_AT_ONCE)
_RESTART_ADVICE = "Restart the bridge to apply it."
_POLL_SECONDS = 0.2


class LiveSettings:
    """Swaps the snapshot when a file changes. `apply` sees it first, and may raise SetupError."""

    def __init__(self, setup: Setup, apply: Callable[[Snapshot], None] = lambda _: None) -> None:
        self._setup = setup
        self._apply = apply
        self._reloading = asyncio.Lock()  # or a slow reading could replace a later one
        self._routes_versions_at_start = self._routes_versions()
        self.warnings = list(setup.snapshot.warnings)
        self.mistake: str | None = None  # why the files' values are not in force

    @property
    def files_read(self) -> str:
        return self._setup.files_read

    def describe(self) -> SettingsReport:
        return describe_settings(self._setup, self.mistake)

    async def follow(self) -> None:
        """Reloads the settings after each change of a file, until it is cancelled."""
        paths = [*self._setup.files, self._setup.folder / ".env"]
        previous_versions = None
        loaded_versions = None
        while True:
            versions = [file_version(path) for path in paths]
            # An editor may empty a file before it writes, so the files must first stand still.
            is_stable = versions == previous_versions
            if is_stable and versions != loaded_versions:
                loaded_versions = versions
                await self.reload()
            previous_versions = versions
            await asyncio.sleep(_POLL_SECONDS)

    async def reload(self) -> None:
        """Reads the files, and puts their values in force unless they hold a mistake.

        A file may be large, or a pipe, so a thread reads it. Only the event loop changes anything.
        """
        async with self._reloading:
            file_warnings = await asyncio.to_thread(self._warn_of_unread_files)
            try:
                fresh = await asyncio.to_thread(self._setup.read_snapshot)
                warnings = self._put_in_force(fresh)
                self.mistake = None
            except SetupError as error:
                self.mistake = f"{error.message} The last good settings stay."
                warnings = [self.mistake]
            warnings += file_warnings
            for warning in warnings:
                if warning not in self.warnings:
                    log.warning(warning)
            self.warnings = warnings

    def _put_in_force(self, fresh: Snapshot) -> list[str]:
        """Swaps the snapshot and returns its warnings, or raises SetupError and changes nothing."""
        if mistakes := fresh.mistakes_outside_shell():  # the start has already judged the shell's
            raise mistakes[0]
        old = self._setup.snapshot
        start_values = {name.lower(): getattr(old.settings, name.lower()) for name in NEED_RESTART}
        awaiting_restart = [
            field.upper()
            for field, value in start_values.items()
            if getattr(fresh.settings, field) != value
        ]
        new = replace(
            fresh,
            settings=fresh.settings.model_copy(update=start_values),
            found={**fresh.found, **{name: old.found[name] for name in awaiting_restart}},
        )
        new = new.with_printed_key(self._setup.printed_key)  # it may have come during the reading
        self._apply(new)
        self._setup.snapshot = new
        for name in old.found:
            if old.values([name]) != new.values([name]):
                log.info("setting_changed", name=name)
        restart_warnings = [f"{name} has changed. {_RESTART_ADVICE}" for name in awaiting_restart]
        return [*restart_warnings, *fresh.warnings]

    def _warn_of_unread_files(self) -> list[str]:
        """Returns a warning for a routes file that has changed, and for an undecided folder."""
        warnings = [
            f"{path} has changed. {_RESTART_ADVICE}"
            for path, version in self._routes_versions().items()
            if version != self._routes_versions_at_start.get(path)
        ]
        if names := self._setup.settings_awaiting_trust():
            warnings.append(
                f"{self._setup.folder} is not trusted, so it does not set {', '.join(names)}. To "
                "use its files, run `geminibridge trust` there, and restart the bridge."
            )
        return warnings

    def _routes_versions(self) -> dict[Path, FileVersion]:
        return {path: file_version(path) for path in self._setup.files if path.name == ROUTES_FILE}
