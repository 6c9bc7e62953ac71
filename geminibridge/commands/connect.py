"""`geminibridge connect`: makes a tool's token, and prints the settings to paste into it."""

from typing import Annotated

import typer

from geminibridge import tools
from geminibridge.commands import completion, model_names
from geminibridge.commands.shared import Port, WholeHistory, load_setup, model_option
from geminibridge.commands.tool_settings import print_settings
from geminibridge.core.errors import SetupError
from geminibridge.policy.limits import HistoryLimits
from geminibridge.state.client import Client

app = typer.Typer()


@app.command(
    epilog="""\b
Examples:
  geminibridge connect zed
  eval "$(geminibridge connect openai)\""""
)
def connect(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="CLIENT",
            help="Leave it out to list them.",
            autocompletion=completion.known_tools,
        ),
    ] = None,
    model: Annotated[str | None, model_option("The model to name in the settings.")] = None,
    whole_history: WholeHistory = None,
    port: Port = None,
) -> None:
    """Print the settings to paste into a client."""
    setup = load_setup(port=port)
    if name is None:
        _print_tools()
        return
    tool = tools.find(name)
    if not tool:
        raise SetupError(f"There is no client {name!r}. Use one of: {', '.join(tools.load())}.")
    model_names.check_model_option(model)
    model_to_pin = model if tool.hides_model else None
    if model_to_pin:
        model_names.router_for(setup).check_pin(model_to_pin)

    tokens = setup.state.clients
    client_name = tools.client_name(tool.name, tokens.all())
    secret = tokens.add(client_name, or_another_secret=True)
    if whole_history is not None:
        tokens.change(client_name, whole_history=whole_history)
    if model_to_pin:
        tokens.change(client_name, model=model_to_pin)
    client = tokens.named(client_name)
    remarks = [_describe_history(client, setup.settings.history_limits)]
    if tool.program:
        remarks.insert(0, f"Or skip this, and run `geminibridge launch {tool.name}`.")
    print_settings(setup, tool, client, secret, model, remarks)


def _print_tools() -> None:
    print("Run `geminibridge connect CLIENT` with one of these:\n")
    width = max(len(name) for name in tools.load()) + 2
    for tool in tools.load().values():
        print(f"  {tool.name:<{width}}{tool.title}")


def _describe_history(client: Client, limits: HistoryLimits) -> str:
    if not limits.window or limits.sends_whole_history(client.whole_history):
        return f"This is a new token for the client {client.name}, whose whole history is sent."
    return (
        f"This is a new token for the client {client.name}. Its chats without tools send their "
        f"last {limits.window} messages; `geminibridge client set {client.name} --whole-history` "
        "sends all."
    )
