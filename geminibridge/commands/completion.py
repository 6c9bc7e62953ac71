"""`geminibridge completion`, and the words that a shell is offered."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Annotated, Literal

import typer

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError

VARIABLE = "_GEMINIBRIDGE_COMPLETE"  # the script sets it, and typer then answers
app = typer.Typer()


@app.command(
    epilog="""\b
Add the line for your shell to its start-up file:
  eval "$(geminibridge completion bash)"     in ~/.bashrc
  eval "$(geminibridge completion zsh)"      in ~/.zshrc, after compinit
  geminibridge completion fish | source      in config.fish"""
)
def completion(
    shell: Annotated[Literal["bash", "zsh", "fish", "powershell"], typer.Argument(metavar="SHELL")],
) -> None:
    """Print the script that completes words in a shell."""
    from typer._completion_shared import get_completion_script

    print(get_completion_script(prog_name="geminibridge", complete_var=VARIABLE, shell=shell))


def prepare_to_answer() -> None:
    """Typer's own switch for this would add an option that rewrites the user's start-up files."""
    from typer._completion_classes import completion_init

    completion_init()


def _completer(list_words: Callable[[], Iterable[str]]) -> Callable[[], list[str]]:
    """Offers nothing where the settings are wrong, and no word that a shell would act on."""

    @wraps(list_words)
    def complete() -> list[str]:
        from geminibridge.policy.routing import MODEL_NAME

        try:
            return [word for word in list_words() if MODEL_NAME.fullmatch(word)]
        except SetupError:
            return []

    return complete


@_completer
def known_tools() -> Iterable[str]:
    from geminibridge import tools

    return tools.load()


@_completer
def launchable_tools() -> Iterable[str]:
    from geminibridge import tools

    return [tool.name for tool in tools.launchable()]


@_completer
def clients() -> Iterable[str]:
    return [client.name for client in Setup.load(strict=False).state.clients.all()]


@_completer
def chat_models() -> Iterable[str]:
    from geminibridge.commands.model_names import router_for

    routes = router_for(Setup.load(strict=False)).listed()
    return [route.name for route in routes if route.first.is_for_chat]


@_completer
def settings() -> Iterable[str]:
    return Setup.load(strict=False).known_names
