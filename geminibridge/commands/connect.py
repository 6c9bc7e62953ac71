"""`geminibridge connect`: makes a tool's token, and prints the settings to paste into it."""

from collections.abc import Iterator
from typing import Annotated

import typer

from geminibridge import tools
from geminibridge.commands import completion, model_names, shell
from geminibridge.commands.bridge_api import HOW_TO_START
from geminibridge.commands.output import say
from geminibridge.commands.shared import Port, WholeHistory, load_setup, model_option
from geminibridge.core.errors import SetupError
from geminibridge.policy.limits import HistoryLimits
from geminibridge.policy.routing import Router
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
    template_vars = model_names.template_vars_for(setup, setup.bridge_url, secret, model)
    tool.write_own_files(template_vars)

    if model and (warning := _ignored_model_warning(tool, client, model)):
        say(warning)
    say(*_route_warnings(model_names.router_for(setup), tool, client.model or template_vars.model))
    bridge = setup.running_bridge
    if not bridge or bridge.for_launches:
        say(f"No bridge runs at {setup.bridge_url} yet. {HOW_TO_START}")
    say(f"{tool.title}. {tool.where} Keep it private: it holds a secret.")
    if tool.program:
        say(f"Or skip this, and run `geminibridge launch {tool.name}`.")
    say(_describe_history(client, setup.settings.history_limits), "")
    print(shell.script(tool.render_settings(template_vars)), end="")


def _print_tools() -> None:
    print("Run `geminibridge connect CLIENT` with one of these:\n")
    width = max(len(name) for name in tools.load()) + 2
    for tool in tools.load().values():
        print(f"  {tool.name:<{width}}{tool.title}")


def _ignored_model_warning(tool: tools.Integration, client: Client, model: str) -> str | None:
    """Says why --model will not choose the tool's model, if it will not."""
    if client.model and client.model != model:
        return f"Warning: the client {client.name} is pinned to {client.model}."
    if not client.model and not tool.names_model:
        return (
            f"Warning: these settings name no model, so choose {model} in the tool itself. Or run "
            f"`geminibridge client set {client.name} --model {model}` to send all its chat there."
        )
    return None


def _route_warnings(router: Router, tool: tools.Integration, model: str) -> Iterator[str]:
    if warning := model_names.unknown_model_warning(router, model):
        yield warning
    if problem := model_names.route_problem(router, tool, model):
        yield f"Warning: {problem}"


def _describe_history(client: Client, limits: HistoryLimits) -> str:
    if not limits.window or limits.sends_whole_history(client.whole_history):
        return f"This is a new token for the client {client.name}, whose whole history is sent."
    return (
        f"This is a new token for the client {client.name}. Its chats without tools send their "
        f"last {limits.window} messages; `geminibridge client set {client.name} --whole-history` "
        "sends all."
    )
