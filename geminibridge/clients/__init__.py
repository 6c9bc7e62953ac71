"""How to connect each client: one source for the command, the status page and the docs."""

import tomllib
from dataclasses import dataclass
from importlib.resources import files


@dataclass(frozen=True)
class Integration:
    name: str
    title: str
    where: str
    settings: str
    checked: str
    whole_history: bool = False  # it is known to break under the window or the message limits

    def filled(
        self,
        url: str,
        model: str,
        token: str = "<TOKEN>",
        url_key: str = "<URL_KEY>",
        *,
        vertex: bool = False,
    ) -> str:
        values = {
            "<URL>": url,
            "<MODEL>": model,
            "<URL_KEY>": url_key,
            "<TOKEN>": token,
            "<QUICK_MODEL>": quick_model(vertex=vertex),
        }
        settings = self.settings
        for blank, value in values.items():
            settings = settings.replace(blank, value)
        return settings


def quick_model(*, vertex: bool) -> str:
    """For autocomplete: the model that thinks least, without the CLI in between."""
    return f"{'vertex' if vertex else 'gemini-api'}/gemini-3.5-flash-lite"


def load() -> dict[str, Integration]:
    tables = tomllib.loads(files(__name__).joinpath("clients.toml").read_text("utf-8"))
    return {name: Integration(name, **table) for name, table in tables.items()}
