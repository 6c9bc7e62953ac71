"""All that the user has configured."""

from dataclasses import dataclass
from pathlib import Path

from geminibridge.config.environment import Environment
from geminibridge.config.files import read_typed
from geminibridge.config.folder_risks import risks_in_routes
from geminibridge.config.settings import Settings, load_settings
from geminibridge.config.state import State
from geminibridge.config.trust import Ask


@dataclass(frozen=True)
class Setup:
    environment: Environment
    settings: Settings
    state: State
    routes_path: Path | None

    @classmethod
    def load(cls, flags: dict[str, str] | None = None, ask: Ask | None = None) -> "Setup":
        """Reads all the settings. `ask` puts a question to the owner, if there is a terminal."""
        environment = Environment(flags, ask)
        settings = load_settings(environment)
        return cls(
            environment, settings, State(environment.home, settings), _routes_path(environment)
        )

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
