"""All that the user has configured, as a process in one working folder sees it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import platformdirs

from geminibridge.config.env_checks import find_mistakes, find_warnings
from geminibridge.config.errors import ConfigError
from geminibridge.config.loop_guard import LoopGuard
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.routes_loader import load_routes_file
from geminibridge.config.snapshot import PrintedKey, Snapshot
from geminibridge.config.sources import (
    SHELL,
    EnvFile,
    SourceStack,
    gemini_cli_env_path,
    read_gemini_cli_env,
)
from geminibridge.config.trust import Trust, TrustStatus
from geminibridge.core.errors import SetupError
from geminibridge.settings import (
    BESIDE_OLLAMA,
    CAP_NAMES,
    SECRET_NAMES,
    SETTING_NAMES,
    BrokenRule,
    Settings,
)
from geminibridge.state.folder import State
from geminibridge.state.running_bridges import RunningBridge

ROUTES_FILE = "geminibridge.toml"


class Setup:
    """The state folder, the files that count, and the settings that are in force.

    The working `folder` counts only if it is trusted: its `.env`, its routes file and its `logs`.
    A running bridge swaps `snapshot` whole, so read `settings` each time, and keep no copy.
    """

    def __init__(self, folder: Path, flags: Mapping[str, str] | None = None) -> None:
        self.folder = folder
        self.flags = dict(flags or {})
        self.printed_key = PrintedKey()

        # Trust is looked up before the working folder's .env is read, which may move the state.
        home = self._find_state_folder([])
        self.trust = Trust(home)
        self.trust_status = self.trust.status_of(folder)
        is_trusted = self.trust_status is TrustStatus.TRUSTED
        if is_trusted:
            home = self._find_state_folder([self.read_working_env()])

        self.folders = [home]  # those whose files count, the highest rank first
        if is_trusted and folder != home.resolve():
            self.folders.insert(0, folder)
        self.routes_path = self._find_routes_file()

        log_folder = home / "logs"
        if is_trusted and (folder / "logs").is_dir():
            log_folder = folder / "logs"
        settings = SourceStack(self.flags, self._read_env_files()).build_settings()
        self.state = State(home, settings, log_folder)
        self.snapshot = self.read_snapshot()

    @classmethod
    def load(cls, flags: Mapping[str, str | None] = {}, *, strict: bool = True) -> "Setup":
        """Reads the settings here. Unless `strict`, only a flag's mistake is raised."""
        given = {name.upper(): value for name, value in flags.items() if value is not None}
        setup = cls(Path.cwd(), given)
        for mistake in setup.snapshot.mistakes:
            is_from_flag = mistake.source.startswith("--")
            if strict or is_from_flag:
                raise mistake
        return setup

    @property
    def settings(self) -> Settings:
        return self.snapshot.settings

    def override(self, **flags: str) -> None:
        """Sets values that outrank all others. An empty one hides a setting."""
        self.flags.update(flags)
        self.snapshot = self.read_snapshot()

    def use_printed_key(self, printed: PrintedKey) -> None:
        self.printed_key = printed
        self.snapshot = self.snapshot.with_printed_key(printed)

    def read_snapshot(self) -> Snapshot:
        """Reads every source anew. It does not put the result in force."""
        names = self.known_names
        bridge_files = self._read_env_files()
        gemini_file = read_gemini_cli_env()
        all_files = [*bridge_files, gemini_file]
        sources = SourceStack(self.flags, all_files)
        guard = LoopGuard(sources.build_settings(self._check_backend), self.state)
        passed_over = _discard_looping_values(sources, guard, names)
        settings = sources.build_settings()

        mistakes = [mistake for file in all_files for mistake in find_mistakes(file, names)]
        mistakes += self._find_misplaced_caps(gemini_file, sources)
        mistakes += sources.mistakes

        warnings = [warning for file in bridge_files for warning in find_warnings(file, names)]
        warnings += settings.security_warnings()
        if settings.geminibridge_home not in (None, self.state.home):
            warnings.append(
                f"GEMINIBRIDGE_HOME has no effect in that file while the state folder is "
                f"{self.state.home}. Set it in the environment, and start again."
            )

        found = {name: sources.find_all(name) for name in names}
        snapshot = Snapshot(settings, found, mistakes, warnings, passed_over)
        return snapshot.with_printed_key(self.printed_key)

    @cached_property
    def routes(self) -> RoutesFile:
        """The routes file. An address there has no next source, so a loop is an error."""
        guard = LoopGuard(self.settings, self.state)
        for name, spec in self._unchecked_routes.providers.items():
            url = getattr(spec, "base_url", None)
            if not url:
                continue
            if guard.is_bridge_address(url) or guard.holds_bridge_secret(url):
                raise SetupError(
                    f"{self.routes_path}: providers.{name}.base_url has the bridge's own address "
                    "or secret. Name the upstream's address, or give the bridge another PORT."
                )
        return self._unchecked_routes

    @property
    def known_names(self) -> list[str]:
        """Every setting's name, and the variables that the user's providers declare."""
        names = [*SETTING_NAMES, *self.secret_names, *self._provider_variables("env")]
        return list(dict.fromkeys(names))

    @property
    def secret_names(self) -> list[str]:
        """The variables that no command prints, or hands to a tool."""
        return [*SECRET_NAMES, *self._provider_variables("api_key_env")]

    @property
    def files(self) -> list[Path]:
        """The settings files that would count, whether or not they exist."""
        paths = [folder / name for name in (".env", ROUTES_FILE) for folder in self.folders]
        return [*paths, gemini_cli_env_path()]

    @property
    def files_read(self) -> str:
        """Says which settings files exist and count, for a message."""
        paths = [path for path in self.files if path.name == ".env" and path.is_file()]
        if self.routes_path:
            paths.append(self.routes_path)
        if not paths:
            return "no settings file, so the defaults"
        return "read " + ", ".join(str(path) for path in paths)

    def read_working_env(self) -> EnvFile:
        """Reads the working folder's `.env`, whether or not it counts."""
        return EnvFile(self.folder / ".env", is_shared=True)

    def settings_awaiting_trust(self) -> list[str]:
        """Names what the working folder's files set, if it is neither trusted nor ignored."""
        if self.trust_status is not TrustStatus.UNDECIDED:
            return []
        file = self.read_working_env()
        names = [name for name in self.known_names if file.value_of(name)]
        names += [mistake.name or ".env" for mistake in find_mistakes(file, self.known_names)]
        if (self.folder / ROUTES_FILE).is_file():
            names.append(ROUTES_FILE)
        return list(dict.fromkeys(names))

    @property
    def running_bridge(self) -> RunningBridge | None:
        """The recorded bridge on the port of the settings, or else, without --port, any other."""
        bridges = self.state.bridges.all()
        for bridge in bridges:
            if bridge.port == self.settings.port:
                return bridge
        if bridges and not self.flags.get("PORT"):
            return bridges[0]
        return None

    def bridges_by_preference(self) -> list[RunningBridge]:
        """Lists every running bridge, `running_bridge` first."""
        preferred = self.running_bridge
        return sorted(self.state.bridges.all(), key=lambda bridge: bridge != preferred)

    @property
    def bridge_url(self) -> str:
        """Where a client finds the bridge: by --port, or where it runs, or where it would."""
        bridge = self.running_bridge
        if bridge and not bridge.for_launches:  # the port of one for launches will not last
            return bridge.url
        return self.settings.url

    def _find_state_folder(self, files: list[EnvFile]) -> Path:
        configured = SourceStack(self.flags, files).build_settings().geminibridge_home
        return configured or platformdirs.user_data_path("geminibridge", appauthor=False)

    def _find_routes_file(self) -> Path | None:
        for folder in self.folders:
            if (folder / ROUTES_FILE).is_file():
                return folder / ROUTES_FILE
        return None

    def _read_env_files(self) -> list[EnvFile]:
        home = self.folders[-1]
        return [EnvFile(folder / ".env", is_shared=folder != home) for folder in self.folders]

    def _find_misplaced_caps(
        self, gemini_file: EnvFile, sources: SourceStack
    ) -> Iterator[ConfigError]:
        """Yields each cap that only the Gemini CLI's file sets, where it does not count."""
        for line in gemini_file.lines:
            sets_a_cap = line.name in CAP_NAMES and line.value
            if sets_a_cap and not sources.find_winner(line.name):
                rule = f"has no effect in that file. Move it to {self.state.home / '.env'}"
                yield ConfigError(line.name, gemini_file.origin_of(line.name), rule)

    @cached_property
    def _unchecked_routes(self) -> RoutesFile:
        return load_routes_file(self.routes_path)

    def _provider_variables(self, key: str) -> list[str]:
        """Lists the variables that the declared providers name under a key of the routes file."""
        try:
            specs = self._unchecked_routes.providers.values()
        except SetupError:
            return []  # a command that needs the providers reports their faults
        return [name for spec in specs for name in getattr(spec, key, ())]

    def _check_backend(self, settings: Settings) -> Iterator[BrokenRule]:
        try:
            providers = self._unchecked_routes.all_providers
        except SetupError:
            return
        backends = [name for name, spec in providers.items() if spec.serves_gemini]
        if settings.backend not in backends:
            advice = "For another provider, declare a catch-all alias"
            yield BrokenRule("BACKEND", f"must be one of {', '.join(backends)}. {advice}")


def _discard_looping_values(sources: SourceStack, guard: LoopGuard, names: list[str]) -> list[str]:
    """Discards each value that would lead back to the bridge, and returns a note for each."""
    notes = []
    for name in names:
        for found in sources.find_all(name):
            reason = guard.reason_to_reject(name, found.value)
            if not reason:
                break
            if name == "OLLAMA_URL" and found.source != SHELL:  # the owner's slip, not a client's
                rule = f"{reason}. {BESIDE_OLLAMA}"
                sources.mistakes.append(ConfigError(name, found.source, rule))
            else:
                notes.append(
                    f"{name} (from {found.source}) {reason}, so the bridge passes over it."
                )
            sources.discard_winner(name)
    return notes
