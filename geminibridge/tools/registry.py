"""The known tools, and the names that they and their clients go by."""

import tomllib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path

from geminibridge.core.errors import SetupError
from geminibridge.state.client import Client
from geminibridge.tools.integration import Integration
from geminibridge.tools.launch_rules import LaunchRules
from geminibridge.tools.resuming import ResumeRules
from geminibridge.tools.template_vars import TemplateVars

_SDKS = ("openai", "openai-agents", "anthropic", "google-genai", "ollama")
# Read once, so that a running bridge outlives an upgrade.
_TOML_TEXTS = [
    files(__package__).joinpath(name).read_text("utf-8")
    for name in ("programs.toml", "clients.toml")
]


@cache
def load() -> dict[str, Integration]:
    """Returns every tool by its name."""
    tools: dict[str, Integration] = {}
    for text in _TOML_TEXTS:
        for name, table in tomllib.loads(text).items():
            if original := table.pop("same_settings_as", None):
                table |= {"settings": tools[original].settings, "files": tools[original].files}
            launch = LaunchRules(**table.pop("launch", {}))
            resume = ResumeRules(**table.pop("resume", {}))
            tools[name] = Integration(name, launch=launch, resume=resume, **table)
    return tools


def launchable() -> list[Integration]:
    return [tool for tool in load().values() if tool.program]


def find(typed: str) -> Integration | None:
    """Finds a tool by its name, or else by its program's."""
    name = _normalize(typed)
    return load().get(name) or _find_by_program(name)


def find_to_launch(typed: str) -> Integration | None:
    """Finds a tool, and prefers one that can be launched.

    `copilot` is then Copilot's CLI, and `continue` is Continue's.
    """
    name = _normalize(typed)
    tool = _find_by_program(name) or load().get(f"{name}-cli")
    return tool if tool and tool.program else find(typed)


def of_client(client: Client) -> Integration | None:
    """Returns the tool that a client is named after, if any."""
    return None if client.is_monitor else find(client.name)


def client_name(typed: str, existing: Sequence[Client]) -> str:
    """Returns the name of the client that a name means. A tool's and its program's are one."""
    clients = _clients_named([typed.lower(), *_names_of(find(typed))], existing)
    return clients[0].name if clients else typed


def client_name_to_launch(typed: str, existing: Sequence[Client]) -> str:
    """Returns the name of the client that a launch runs as.

    An older release may have made one for the tool and one for its program. The launch then takes
    the one that has a cap.
    """
    names = [*_names_of(find_to_launch(typed)), typed.lower()]
    clients = _clients_named(names, existing)
    capped = [client.name for client in clients if client.is_capped]
    if len(capped) > 1:
        raise SetupError(
            f"The clients {' and '.join(capped)} are both this tool's, and each has a cap. "
            f"Keep one: run `geminibridge client revoke {capped[-1]}`."
        )
    if capped:
        return capped[0]
    return clients[0].name if clients else names[0]


def sdk_variables(template_vars: TemplateVars) -> dict[str, str]:
    """Returns the variables that the OpenAI, Anthropic, Google and Ollama SDKs read."""
    variables = {}
    for sdk in _SDKS:
        variables.update(load()[sdk].plan_launch(template_vars, Path()).variables)
    return variables


def _normalize(typed: str) -> str:
    return typed.lower().replace(" ", "-")


def _find_by_program(program: str) -> Integration | None:
    return {tool.program: tool for tool in launchable()}.get(program)


def _names_of(tool: Integration | None) -> list[str]:
    return [tool.name, tool.program] if tool else []


def _clients_named(names: list[str], existing: Sequence[Client]) -> list[Client]:
    """Returns the clients that have any of these lower-case names, in the order of the names."""
    return [
        client
        for name in dict.fromkeys(names)
        for client in existing
        if client.name.lower() == name
    ]
