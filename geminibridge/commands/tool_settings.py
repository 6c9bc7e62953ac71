"""Prints a tool's settings with a new token, and warns of what would keep them from working."""

from collections.abc import Iterator, Sequence

from geminibridge import tools
from geminibridge.commands import model_names, shell
from geminibridge.commands.bridge_api import HOW_TO_START
from geminibridge.commands.output import say
from geminibridge.config.setup import Setup
from geminibridge.policy.routing import Router
from geminibridge.state.client import Client


def print_settings(
    setup: Setup,
    tool: tools.Integration,
    client: Client,
    secret: str,
    model: str | None,
    remarks: Sequence[str] = (),
) -> None:
    template_vars = model_names.template_vars_for(setup, setup.bridge_url, secret, model)
    if model and (warning := _ignored_model_warning(tool, client, model)):
        say(warning)
    say(*_route_warnings(model_names.router_for(setup), tool, client.model or template_vars.model))
    bridge = setup.running_bridge
    if not bridge or bridge.for_launches:
        say(f"No bridge runs at {setup.bridge_url} yet. {HOW_TO_START}")
    say(f"{tool.title}. {tool.where} Keep it private: it holds a secret.", *remarks, "")
    print(shell.script(tool.render_settings(template_vars)), end="", flush=True)
    tool.write_own_files(template_vars)  # last, so that a failure does not lose the token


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
