"""Follows the settings files while the bridge runs."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import structlog

from geminibridge.config.environment import VERTEX_SWITCHES
from geminibridge.config.files import Watched
from geminibridge.config.mistyped import CAPS
from geminibridge.config.settings import SETTING_NAMES, Settings, setting_warnings, validated
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError

log = structlog.get_logger()

LIVE = (
    *CAPS,
    *("PRO_MODEL", "FLASH_MODEL", "IMAGE_MODEL", "SPEECH_MODEL", "TRANSCRIPTION_MODEL"),
    "FALLBACK_MODELS",
    *("MAX_HISTORY_MESSAGES", "MAX_MESSAGES", "MAX_MESSAGE_CHARS"),
    *("RATE_LIMIT_MAX_REQUESTS", "RATE_LIMIT_WINDOW_SECONDS"),
)
FOLLOWED = (*map(str.upper, Settings.model_fields), *VERTEX_SWITCHES)
RESTART = "Restart the bridge to apply it."
_POLL_SECONDS = 0.2


class LiveSettings:
    """Applies each change to a setting in LIVE, and warns of every other.

    Each of `observers` is given the values of those in LIVE, and may raise a SetupError.
    """

    def __init__(self, setup: Setup) -> None:
        self.current = setup.settings
        self.observers: list[Callable[[Settings], None]] = []
        self.warnings: list[str] = []
        self._environment = environment = setup.environment
        self._in_force = {name: environment.get(name) for name in FOLLOWED}
        self._refused = {name: environment.awaiting_consent(name) for name in FOLLOWED}
        # The working folder's file is watched even if there is none, since it would come first.
        paths = (Path.cwd() / "geminibridge.toml", environment.home / "geminibridge.toml")
        self._routes_in_force: dict[Watched[str], str] = {}
        for file in (Watched(path, str) for path in paths):
            with suppress(SetupError):
                self._routes_in_force[file] = file.current()
            if file.path == setup.routes_path:
                break

    async def follow(self) -> None:
        read = earlier = None
        while True:
            version = (
                self._environment.version(),
                [file.version() for file in self._routes_in_force],
            )
            # Only once it stands still, since an editor may empty a file before it writes.
            if version == earlier != read:
                read = version
                self.read_again()
            earlier = version
            await asyncio.sleep(_POLL_SECONDS)

    def read_again(self) -> None:
        warnings = [warning for name in FOLLOWED if (warning := self._take(name))]
        for file, text in self._routes_in_force.items():
            with suppress(SetupError):
                if file.current() != text:
                    warnings.append(f"{file.path} has changed. {RESTART}")
        for warning in set(warnings) - set(self.warnings):
            log.warning(warning)
        with suppress(SetupError):
            warnings += setting_warnings(self.current, self._environment)
        self.warnings = list(dict.fromkeys(warnings))

    def _take(self, name: str) -> str | None:
        """Applies one setting if it has changed, or else returns why not."""
        try:
            value = self._environment.get(name)
            unapproved = self._environment.awaiting_consent(name)
            refused = self._refused[name]
            if unapproved and not (refused and refused.value == unapproved.value):
                if not self._is_tighter_cap(name, unapproved.value):
                    return f"{name} ({unapproved.source}) needs your consent. {RESTART}"
                value = unapproved.value
            if value == self._in_force[name]:
                return None
            if value is None and (typo := self._typo_of(name)):
                return f"{typo} The last good value stays."
            if name not in LIVE:
                validated(
                    {name: value} if value and name not in VERTEX_SWITCHES else {},
                    self._environment,
                )
                return f"{name} has changed. {RESTART}"
            self._apply(self._in_force | {name: value})
            log.info("setting_changed", name=name)
        except SetupError as error:
            return f"{error.message} The last good value stays."
        return None

    def _typo_of(self, name: str) -> str | None:
        """Returns the warning about a line that was meant to set this name, if there is one."""
        warnings = self._environment.warnings(SETTING_NAMES)
        return next((each for each in warnings if name in each.partition("Did you mean")[2]), None)

    def _is_tighter_cap(self, name: str, value: str) -> bool:
        """Says whether the value only lowers what can be spent, which needs no consent."""
        if name not in CAPS:
            return False
        now = getattr(self.current, name.lower())
        return (
            now is None or getattr(validated({name: value}, self._environment), name.lower()) <= now
        )

    def _apply(self, typed: dict[str, str | None]) -> None:
        settings = validated({name: typed[name] for name in LIVE if typed[name]}, self._environment)
        for observe in self.observers:
            observe(settings)
        self._in_force = typed
        self.current = self.current.model_copy(
            update={name: getattr(settings, name) for name in map(str.lower, LIVE)}
        )
