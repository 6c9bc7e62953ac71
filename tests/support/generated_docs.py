"""Writes docs/clients.md from the data that `geminibridge connect` prints."""

from geminibridge import clients
from geminibridge.config.settings import Settings
from tests.support.programs import ROOT

PAGE = ROOT / "docs" / "clients.md"
_OPENING = """\
# Clients

<!-- Made by scripts/docs from the data in geminibridge/clients/. Edit that. -->

`geminibridge connect CLIENT` prints these settings, with a new
[client token](api.md#authentication) as `<TOKEN>`. A running bridge honours it at
once, and tokens that were printed earlier keep working.
"Run" means against the real bridge and CLI, with a stand-in for Google.

| `CLIENT` | For | How it was checked |
|---|---|---|
"""


def clients_page():
    known, defaults = clients.load().values(), Settings()
    blanks = clients.Blanks(defaults.url, "<TOKEN>", defaults.flash_model)
    rows = [f"| `{client.name}` | {client.title} | {client.checked} |\n" for client in known]
    sections = [
        f"\n## {client.title}\n\n{client.where}\n\n```text\n{client.filled(blanks)}```\n"
        for client in known
    ]
    return "".join([_OPENING, *rows, *sections])


if __name__ == "__main__":
    PAGE.write_text(clients_page(), "utf-8")
