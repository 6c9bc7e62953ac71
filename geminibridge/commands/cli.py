"""The `geminibridge` command. It loads only what the subcommand needs.

Those whose modules take long to import are declared here, so that --help need not wait.
"""

import errno
import gc
import io
import os
import sys
from contextlib import suppress
from enum import StrEnum
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from geminibridge import __version__
from geminibridge.commands import completion
from geminibridge.commands.shared import Demo, Port, load_setup, load_setup_quietly
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError

# Each of these modules declares its commands on an `app` of its own.
_COMMANDS_BY_MODULE = {
    "run": ["run"],
    "models": ["models"],
    "completion": ["completion"],
    "launch": ["launch"],
    "connect": ["connect"],
    "owner_token": ["token"],
    "client": ["client"],
    "config": ["config"],
    "trust": ["trust"],
    "service": ["service"],
    "stop": ["stop"],
    "inspector": ["inspect"],
    "status": ["status"],
    "ui": ["ui"],
    "usage": ["usage"],
    "logs": ["logs"],
}
_COMMANDS_BY_HEADING = {
    "Use a model": ["run", "launch", "models"],
    "Connect your tools": ["connect", "client", "token"],
    "Run the bridge": ["serve", "service", "stop"],
    "See what it does": ["status", "ui", "usage", "logs", "inspect"],
    "Set it up": ["config", "doctor", "trust", "login", "completion"],
}
_EXAMPLES = """\b
Examples:
  geminibridge run "Why is the sky blue?"
  geminibridge launch claude
  geminibridge connect zed
  geminibridge --demo"""
_ROOT_OPTIONS = ("-h", "--help", "--version")
app = typer.Typer()


class _GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in _COMMANDS_BY_HEADING.items():
            with formatter.section(heading):
                formatter.write_dl(
                    [(name.ljust(width), self.commands[name].help or "") for name in names]
                )


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"geminibridge {__version__}")
        raise typer.Exit


def _root_options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """A local bridge from OpenAI, Ollama, Anthropic and Gemini clients to Gemini."""


@app.command()
def serve(
    host: Annotated[
        str | None,
        typer.Option(help="The address to listen on. Overrides HOST.", metavar="ADDRESS"),
    ] = None,
    port: Port = None,
    demo: Demo = False,
    for_launches: Annotated[bool, typer.Option("--for-launches", hidden=True)] = False,
) -> None:
    """Run the bridge here. This is the default command."""
    from geminibridge.commands.serve import run
    from geminibridge.commands.trust import settle_trust_before_serving

    if for_launches:
        from geminibridge.commands.launch_bridge import load_on_demand_setup

        run(load_on_demand_setup(load_setup_quietly().state), demo=demo, for_launches=True)
        return
    settle_trust_before_serving(load_setup_quietly())
    run(Setup.load({"host": host, "port": port}), demo=demo)


Ability = StrEnum("Ability", "search pictures speech transcription")


@app.command()
def doctor(
    live: Annotated[
        bool, typer.Option("--live", help="Also try each ability, for a few cents.")
    ] = False,
    also: Annotated[
        list[Ability] | None,
        typer.Option(help="Like --live, plus this costlier ability."),
    ] = None,
    port: Port = None,
) -> None:
    """Check the set-up. Each line is a pass or a fix."""
    from geminibridge.commands.doctor import DoctorOptions, run

    options = DoctorOptions(port, live=live or bool(also), extra_abilities=also or ())
    raise typer.Exit(run(options))


@app.command()
def login() -> None:
    """Sign the Gemini CLI in with a Code Assist account."""
    from geminibridge.commands.login import run

    raise typer.Exit(run(load_setup()))


def application(command: str | None = None) -> typer.Typer:
    """Returns the command line with that command in it. With no known one, it has them all."""
    root = typer.Typer(
        cls=_GroupedCommands,
        callback=_root_options,
        epilog=_EXAMPLES,
        rich_markup_mode=None,  # its boxes cut long options short, and give a switch a type
        add_completion=False,
        pretty_exceptions_enable=False,  # they would print local variables, and so secrets
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    root.add_typer(app)
    for module in _modules_needed_for(command):
        root.add_typer(import_module(f"{__package__}.{module}").app)
    return root


def _modules_needed_for(command: str | None) -> list[str]:
    if command in ("serve", "--version"):
        return []
    for module, commands in _COMMANDS_BY_MODULE.items():
        if command in commands:
            return [module]
    return list(_COMMANDS_BY_MODULE)


def _names_no_command(arguments: list[str]) -> bool:
    if not arguments:
        return True
    return arguments[0].startswith("-") and arguments[0] not in _ROOT_OPTIONS


class _NullDevice(io.FileIO):
    def isatty(self) -> bool:
        return False  # Windows calls its null device a terminal


def _open_closed_streams() -> None:
    """Python leaves None in place of a stream that the shell has closed, or that pythonw lacks."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            device = _NullDevice(os.devnull, mode)
            setattr(sys, name, io.TextIOWrapper(device, "utf-8", "backslashreplace"))


def main() -> None:
    _open_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's encoding may lack a path's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:]
    if os.environ.get(completion.VARIABLE):
        completion.prepare_to_answer()
    elif _names_no_command(arguments):
        arguments.insert(0, "serve")
    try:
        gc.disable()  # the collector need not walk the imports: now, later or at the exit
        commands = application(arguments[0] if arguments else None)
        gc.freeze()
        gc.enable()
        commands(arguments, prog_name="geminibridge")
    except SetupError as error:
        from geminibridge.commands.keep_alive import gives_up_after

        print(error, file=sys.stderr)
        sys.exit(0 if gives_up_after(error) else 1)  # no manager restarts after status 0
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        with suppress(OSError):
            sys.stdout.close()  # or else Python would try again, and fail again, as it exits
        sys.exit(
            f"Cannot write {error.filename or 'the output'}: {error.strerror}. Free some space."
        )
