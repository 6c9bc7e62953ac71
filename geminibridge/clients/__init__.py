"""How to connect each client: one source for the command, the status page and the docs."""

import tomllib
from dataclasses import dataclass
from importlib.resources import files


@dataclass(frozen=True)
class Client:
    name: str
    title: str
    where: str
    settings: str
    checked: str

    @property
    def needs_url_key(self) -> bool:
        return "<URL_KEY>" in self.settings

    def filled(
        self, url: str, model: str, token: str = "<TOKEN>", url_key: str = "<URL_KEY>"
    ) -> str:
        values = {"<URL>": url, "<MODEL>": model, "<URL_KEY>": url_key, "<TOKEN>": token}
        settings = self.settings
        for blank, value in values.items():
            settings = settings.replace(blank, value)
        return settings


def load() -> dict[str, Client]:
    tables = tomllib.loads(files(__name__).joinpath("clients.toml").read_text("utf-8"))
    return {name: Client(name, **table) for name, table in tables.items()}
