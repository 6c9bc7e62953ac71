"""`geminibridge connect`: prints the settings to paste into a client."""

import sys

from geminibridge import tools
from geminibridge.commands import shell, tool_facts
from geminibridge.commands.running import HOW_TO_START
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError


def run(
    setup: Setup, name: str | None, model: str | None, *, whole_history: bool | None = None
) -> None:
    known = tools.load()
    if name is None:
        print("Run `geminibridge connect CLIENT` with one of these:\n")
        width = max(map(len, known)) + 2
        for each in known.values():
            print(f"  {each.name:<{width}}{each.title}")
        return
    if not (client := tools.find(name)):
        raise SetupError(f"There is no client {name!r}. Use one of: {', '.join(known)}.")
    tool_facts.check_spelling(model)
    if model and client.hides_model:
        tool_facts.check_pin(setup, model)
    tokens = setup.state.clients
    name = tools.client_name(client.name, tokens.all())
    secret = tokens.add(name, or_another_secret=True)
    if whole_history is not None:
        tokens.change(name, whole_history=whole_history)
    if model and client.hides_model:
        tokens.change(name, model=model)
    blanks = tool_facts.blanks_for(setup, setup.bridge_url, secret, model)
    client.write_kept_files(blanks)
    if model and blanks.model != model:
        print(f"Warning: the client {name} is pinned to {blanks.model}.", file=sys.stderr)
    elif model and not (client.names_model or tokens.named(name).model):
        print(
            f"Warning: these settings name no model, so choose {model} in the tool itself. Or run "
            f"`geminibridge client set {name} --model {model}` to send all its chat there.",
            file=sys.stderr,
        )
    if warning := tool_facts.unknown_model_warning(setup, blanks.model):
        print(warning, file=sys.stderr)
    if problem := tool_facts.route_problem(setup, client, blanks.model):
        print(f"Warning: {problem}", file=sys.stderr)
    if not (bridge := setup.running_bridge) or bridge.for_launches:
        print(f"No bridge runs at {setup.bridge_url} yet. {HOW_TO_START}", file=sys.stderr)
    # The advice goes apart, so that the settings can be piped to a file or to `eval`.
    print(f"{client.title}. {client.where} Keep it private: it holds a secret.", file=sys.stderr)
    if client.program:
        print(f"Or skip this, and run `geminibridge launch {client.name}`.", file=sys.stderr)
    print(f"{_about_history(setup, name)}\n", file=sys.stderr)
    print(shell.script(client.filled(blanks)), end="")


def _about_history(setup: Setup, name: str) -> str:
    window = setup.settings.max_history_messages
    if not window or setup.settings.history_limits.is_whole(
        setup.state.clients.named(name).whole_history
    ):
        return f"This is a new token for the client {name}, whose whole history is sent."
    return (
        f"This is a new token for the client {name}. Its chats without tools send their last "
        f"{window} messages; `geminibridge client set {name} --whole-history` sends all."
    )
