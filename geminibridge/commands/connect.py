"""`geminibridge connect`: prints the settings to paste into a client."""

import sys

from geminibridge import clients
from geminibridge.commands import shell
from geminibridge.commands.tool_facts import blanks_for, route_problem
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.routing import MODEL_NAME


def run(setup: Setup, name: str | None, model: str | None, *, whole_history: bool = False) -> None:
    known = clients.load()
    if name is None:
        print("Run `geminibridge connect CLIENT` with one of these:\n")
        width = max(map(len, known)) + 2
        for each in known.values():
            print(f"  {each.name:<{width}}{each.title}")
        return
    if not (client := clients.find(name)):
        raise SetupError(f"There is no client {name!r}. Use one of: {', '.join(known)}.")
    if model and not MODEL_NAME.fullmatch(model):
        raise SetupError("--model is not a model name. `geminibridge status` lists them.")
    tokens = setup.state.clients
    secret = tokens.add(client.name, or_another_secret=True, whole_history=client.whole_history)
    if whole_history:
        tokens.change(client.name, whole_history=True)
    if model and client.hides_model:
        tokens.change(client.name, model=model)
    blanks = blanks_for(setup, setup.bridge_url, secret, model)
    if model and blanks.model != model:
        print(f"Warning: the client {client.name} is pinned to {blanks.model}.", file=sys.stderr)
    if problem := route_problem(setup, client, blanks.model):
        print(f"Warning: {problem}", file=sys.stderr)
    # The advice goes apart, so that the settings can be piped to a file or to `eval`.
    print(f"{client.title}. {client.where} Keep it private: it holds a secret.", file=sys.stderr)
    if client.program:
        print(f"Or skip this, and run `geminibridge launch {client.name}`.", file=sys.stderr)
    print(f"{_about_history(setup, client.name)}\n", file=sys.stderr)
    print(shell.script(client.filled(blanks)), end="")


def _about_history(setup: Setup, name: str) -> str:
    window = setup.settings.max_history_messages
    if not window or setup.state.clients.named(name).whole_history:
        return f"This is a new token for the client {name}, whose whole history is sent."
    return (
        f"This is a new token for the client {name}. Its chats without tools send their last "
        f"{window} messages; `geminibridge client set {name} --whole-history` sends all."
    )
