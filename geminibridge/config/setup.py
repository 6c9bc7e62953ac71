"""All that the user has configured."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from geminibridge.config.environment import GOOGLE_VARIABLES, SHELL, Environment, SettingMistake
from geminibridge.config.files import read_typed
from geminibridge.config.folder_risks import risks_in_routes
from geminibridge.config.own_values import OwnValues, is_own_address
from geminibridge.config.project_port import is_projects_port, port_elsewhere
from geminibridge.config.routes_file import RoutesFile, load_routes_file
from geminibridge.config.running_bridges import RunningBridge
from geminibridge.config.settings import BESIDE_OLLAMA, Settings, load_settings
from geminibridge.config.state import State
from geminibridge.config.trust import Ask
from geminibridge.core.errors import SetupError


@dataclass(frozen=True)
class Setup:
    environment: Environment
    settings: Settings
    state: State
    routes_path: Path | None

    @classmethod
    def load(
        cls, flags: dict[str, str] | None = None, ask: Ask | None = None, *, strict: bool = True
    ) -> "Setup":
        """Reads all the settings. `ask` puts a question to the owner, if there is a terminal.

        Unless `strict`, a value that cannot be used is skipped, since it may be another program's.
        """
        environment = Environment(flags, ask)
        while True:
            try:
                return cls._read(environment)
            except SettingMistake as mistake:
                if strict or mistake.source is None or mistake.name in environment.flags:
                    raise
                environment.skipped.append(mistake)

    @classmethod
    def _read(cls, environment: Environment) -> "Setup":
        settings = load_settings(environment)
        # In a file it is the owner's own slip: a real Ollama's usual port is the bridge's too.
        ollama = environment.find("OLLAMA_URL")
        if ollama and ollama.source != SHELL and is_own_address(ollama.value, settings):
            raise environment.mistake("OLLAMA_URL", f"is the bridge's own address. {BESIDE_OLLAMA}")
        state = State(environment.home, settings)
        environment.objection = OwnValues(settings, state).objection
        if environment.find("OLLAMA_URL") != ollama:
            settings = load_settings(environment)
        setup = cls(environment, settings, state, _routes_path(environment))
        setup._check_backend()
        return setup

    def _check_backend(self) -> None:
        try:
            declared = self.routes().all_providers
        except SetupError:
            return  # a command that needs the providers reports their faults
        backends = [name for name, spec in declared.items() if spec.serves_gemini]
        if self.settings.backend not in backends:
            raise self.environment.mistake(
                "BACKEND",
                f"must be one of {', '.join(backends)}. "
                "For another provider, declare a catch-all alias",
            )

    def routes(self) -> RoutesFile:
        """Reads geminibridge.toml. An address there has no next source, so a loop is an error."""
        routes, own = load_routes_file(self.routes_path), OwnValues(self.settings, self.state)
        for name, spec in routes.providers.items():
            url = getattr(spec, "base_url", None)
            if url and (own.has_address(url) or own.has_secret(url)):
                raise SetupError(
                    f"{self.routes_path}: providers.{name}.base_url has the bridge's own address "
                    "or secret. Name the upstream's address, or give the bridge another PORT."
                )
        return routes

    @property
    def running_bridge(self) -> RunningBridge | None:
        """The recorded bridge on the port of the settings, or else, without --port, any other."""
        bridges = self.state.bridges.all()
        named = [bridge for bridge in bridges if bridge.port == self.settings.port]
        return next(iter(named if self.environment.flags.get("PORT") else named + bridges), None)

    @property
    def bridge_url(self) -> str:
        """Where a client finds the bridge: by --port, or where it runs, or where it would."""
        if (bridge := self.running_bridge) and not bridge.for_launches:  # that port will not last
            return bridge.url
        if is_projects_port(self.environment):
            return self.settings.model_copy(update={"port": port_elsewhere(self.environment)}).url
        return self.settings.url

    @property
    def passed_over(self) -> list[str]:
        """Tells of each variable that the bridge would use, if it did not lead back to it."""
        names = [*GOOGLE_VARIABLES, "OLLAMA_URL"]
        with suppress(SetupError):  # a command that needs the providers reports their faults
            for spec in self.routes().providers.values():
                declared = (*getattr(spec, "api_key_env", ()), *getattr(spec, "env", ()))
                self.environment.values(declared)
                names += declared
        return [
            note for name in dict.fromkeys(names) for note in self.environment.passed_over(name)
        ]

    @property
    def uses_vertex(self) -> bool:
        return self.settings.backend == "vertex" or self.environment.uses_vertex

    @property
    def trust_warnings(self) -> list[str]:
        return self.environment.trust.warnings

    @property
    def files_read(self) -> str:
        paths = [*self.environment.files_read(), *filter(None, [self.routes_path])]
        return (
            f"read {', '.join(map(str, paths))}" if paths else "no settings file, so the defaults"
        )


def _routes_path(environment: Environment) -> Path | None:
    here, own = Path.cwd() / "geminibridge.toml", environment.home / "geminibridge.toml"
    if here.is_file() and (
        environment.is_own_folder
        or environment.trust.allows(here, risks_in_routes(read_typed(here)))
    ):
        return here
    return own if own.is_file() and own.resolve() != here.resolve() else None
