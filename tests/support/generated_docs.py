"""Writes docs/clients.md from the data that `geminibridge connect` prints."""

from geminibridge import clients
from geminibridge.config.settings import Settings
from geminibridge.providers.google.names import FLASH_LITE
from tests.support.programs import ROOT

PAGE = ROOT / "docs" / "clients.md"
_OPENING = """\
# Clients

<!-- Made by scripts/docs from the data in geminibridge/clients/. Edit that. -->

`geminibridge connect CLIENT` prints these settings, with a new
[client token](api.md#authentication) as `<TOKEN>`. A running bridge honours it at
once, and tokens that were printed earlier keep working.
`--model NAME` names another model, with its own context size, and `--no-whole-history` gives that
client the history window. `connect` warns if it does not know the model, or if the
model's route cannot serve the tool.
A tool that [`geminibridge launch`](#launching-a-tool) starts needs none of these settings.

"Run" means against the real bridge and CLI, with a stand-in for Google. The main tests are
`scripts/test`, and the client tests are `scripts/test-clients`.

| `CLIENT` | For | How it was checked |
|---|---|---|
"""
_LAUNCHING = """
## Launching a tool

`geminibridge launch TOOL -- ARGUMENTS` gives a tool variables, arguments and temporary files that
outrank its own settings. Those settings and its sessions stay in use, unless the table says
otherwise. The program's name works as `TOOL` too. This has been run on Linux only.

| `TOOL` | Program | Install it with | Limits |
|---|---|---|---|
"""


def clients_page():
    known, defaults = clients.load().values(), Settings()
    blanks = clients.Blanks(defaults.url, "<TOKEN>", "gemini", light_model=FLASH_LITE)
    rows = [f"| `{client.name}` | {client.title} | {client.checked} |\n" for client in known]
    launches = [
        f"| `{each.name}` | `{each.program}` | `{each.install}` | {each.launch.note} |\n"
        for each in known
        if each.program
    ]
    sections = [
        f"\n## {client.title}\n\n{client.where}\n\n```text\n{client.filled(blanks)}```\n"
        for client in known
    ]
    return "".join([_OPENING, *rows, _LAUNCHING, *launches, *sections])


if __name__ == "__main__":
    PAGE.write_text(clients_page(), "utf-8")
