"""What the commands share: some options, and reading the settings."""

from typing import Annotated, Any

import typer

from geminibridge.commands import completion
from geminibridge.commands.output import say
from geminibridge.config.setup import Setup
from geminibridge.state.client_settings import ClientTier

Port = Annotated[str | None, typer.Option(help="The bridge's port. Overrides PORT.", metavar="N")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Demo = Annotated[bool, typer.Option("--demo", help="Answer from an offline stand-in, with no key.")]
WholeHistory = Annotated[
    bool | None, typer.Option(help="Send its chats whole, or give it the window and the limits.")
]
Tier = Annotated[
    ClientTier | None, typer.Option(help="With flex, Google takes half the price, and minutes.")
]


def model_option(description: str) -> Any:
    return typer.Option(help=description, metavar="NAME", autocompletion=completion.chat_models)


def load_setup(port: str | None = None) -> Setup:
    """Reads the settings for a command, and tells the user of each value that was left out."""
    setup = load_setup_quietly(port)
    say(*setup.snapshot.passed_over)
    for mistake in setup.snapshot.mistakes_outside_shell():
        say(mistake.message)
    return setup


def load_setup_quietly(port: str | None = None) -> Setup:
    """Reads the settings for a command, which goes on past a value that it cannot use."""
    return Setup.load({"port": port}, strict=False)
