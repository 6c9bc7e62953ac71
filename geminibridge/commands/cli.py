"""The `geminibridge` command. Each subcommand imports what it needs when it runs."""

import gc
import io
import sys
from enum import StrEnum
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from geminibridge import __version__
from geminibridge.commands.client import WholeHistory
from geminibridge.commands.client import commands as client_commands
from geminibridge.commands.config import commands as config_commands
from geminibridge.config.setup import Setup
from geminibridge.config.sources import SHELL
from geminibridge.core.errors import SetupError

app = typer.Typer(
    help="A local bridge from OpenAI, Ollama, Anthropic and Gemini clients to Gemini.",
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so secrets
    context_settings={"help_option_names": ["-h", "--help"]},
)
Port = Annotated[str | None, typer.Option(help="The bridge's port. Overrides PORT.", metavar="N")]


def _setup(*, tell: bool = True, **flags: str | None) -> Setup:
    """Reads the settings for a command, which goes on past a value that it cannot use."""
    setup = Setup.load(_given(**flags), strict=False)
    # An exported value may be another program's.
    mistakes = (each.message for each in setup.snapshot.mistakes if each.source != SHELL)
    for note in (*setup.snapshot.passed_over, *mistakes) if tell else ():
        print(note, file=sys.stderr)
    return setup


def _given(**flags: str | None) -> dict[str, str]:
    return {name.upper(): value for name, value in flags.items() if value is not None}


app.add_typer(client_commands(_setup), name="client")
app.add_typer(config_commands(_setup), name="config")


@app.command()
def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on. Overrides HOST.")
    ] = None,
    port: Port = None,
    demo: Annotated[bool, typer.Option("--demo", help="Answer from an offline stand-in.")] = False,
    for_launches: Annotated[bool, typer.Option("--for-launches", hidden=True)] = False,
) -> None:
    """Run the bridge. This is the default command."""
    from geminibridge.commands.first_start import decide_before_serving
    from geminibridge.commands.serve import run

    if for_launches:
        from geminibridge.commands.launch_bridge import setup_on_demand

        run(setup_on_demand(_setup(tell=False)), demo=demo, for_launches=True)
        return
    decide_before_serving(_setup(tell=False))
    run(Setup.load(_given(host=host, port=port)), demo=demo)


@app.command()
def trust(
    no: Annotated[bool, typer.Option("--no", help="Ignore it for good instead.")] = False,
) -> None:
    """Let this folder's .env, geminibridge.toml and logs/ count."""
    from geminibridge.commands.first_start import trust

    trust(_setup(tell=False), is_trusted=not no)


@app.command()
def token(
    rotate: Annotated[bool, typer.Option("--rotate", help="End the old token at once.")] = False,
    url_key: Annotated[bool, typer.Option("--url-key", help="Act on the URL key instead.")] = False,
) -> None:
    """Print the bearer token."""
    setup = _setup()
    state, bridge = setup.state, setup.running_bridge
    if bridge and not (url_key or bridge.has_generated_token or state.token.is_configured):
        print(
            "The running bridge has a BEARER_TOKEN of its own, so this token does not open it. "
            "`geminibridge config get BEARER_TOKEN` says where that is set.",
            file=sys.stderr,
        )
    secret, name = (state.url_key, "URL_KEY") if url_key else (state.token, "BEARER_TOKEN")
    if rotate and secret.is_configured:
        raise SetupError(
            f"{name} is set, so it is yours to change. Edit it, and restart the bridge."
        )
    if rotate:
        state.bridges.require_same_release()
    print(secret.rotate() if rotate else secret.ensure())


@app.command()
def connect(
    client: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    model: Annotated[str | None, typer.Option(help="The model to name in the settings.")] = None,
    whole_history: WholeHistory = None,
    port: Port = None,
) -> None:
    """Print the settings to paste into a client."""
    from geminibridge.commands.connect import connect

    connect(_setup(port=port), client, model, whole_history=whole_history)


class _WithToolArguments(TyperCommand):
    """Sets aside what follows `--`, since `launch aider` is not `launch -- aider`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["arguments"] = args[end + 1 :]
        return super().parse_args(ctx, args[:end])


@app.command(
    cls=_WithToolArguments,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
)
def launch(
    context: typer.Context,
    tool: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    model: Annotated[str | None, typer.Option(help="The model for the tool to use.")] = None,
    whole_history: WholeHistory = None,
    max_usd: Annotated[
        str | None, typer.Option(help="The most that this run may spend.", metavar="N")
    ] = None,
) -> None:
    """Run a tool on Gemini: launch TOOL -- ARGUMENTS, or launch -- COMMAND."""
    from geminibridge.commands.launch import list_tools, run
    from geminibridge.commands.launch_process import exit_as

    if context.args or (tool or "").startswith("-"):
        raise SetupError(
            "`launch` takes one tool and its own options. Put the rest after `--`: "
            "`geminibridge launch TOOL -- ARGUMENTS`, or `geminibridge launch -- COMMAND`."
        )
    if tool or context.meta["arguments"]:
        arguments = context.meta["arguments"]
        exit_as(
            run(_setup(tell=False), tool, arguments, model, max_usd, whole_history=whole_history)
        )
    list_tools()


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
    from geminibridge.commands.doctor import run

    raise typer.Exit(
        run(lambda: _setup(tell=False, port=port), live=live or bool(also), also=also or ())
    )


@app.command()
def status(
    requests: Annotated[
        bool, typer.Option("--requests", help="Also list recent requests.")
    ] = False,
    port: Port = None,
) -> None:
    """Show a running bridge."""
    from geminibridge.commands.running import show_status

    raise typer.Exit(show_status(_setup(port=port), with_requests=requests))


@app.command()
def inspect(
    request: Annotated[
        str | None, typer.Argument(help="A request's id, or last. Leave it out to list them.")
    ] = None,
    on: Annotated[bool | None, typer.Option("--on/--off", help="Turn it on, or off.")] = None,
    client: Annotated[str | None, typer.Option(help="With --on: only this client.")] = None,
    minutes: Annotated[
        float | None, typer.Option(help="With --on: how long; 30 by default.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the raw JSON.")] = False,
    port: Port = None,
) -> None:
    """Keep what tools really send for a while, and show it."""
    from geminibridge.commands.running import show, switch

    if (not on and (client or minutes is not None)) or (on is not None and request):
        raise SetupError(
            "Use `inspect --on [--client NAME] [--minutes N]`, `--off`, or `inspect ID`."
        )
    if on is None:
        show(_setup(port=port), request, as_json=as_json)
    else:
        switch(_setup(port=port), on=on, client=client, minutes=minutes)


@app.command()
def ui(port: Port = None) -> None:
    """Open the status page, signed in."""
    from geminibridge.commands.running import open_page

    open_page(_setup(port=port))


@app.command()
def usage(
    days: Annotated[int, typer.Option(min=0, max=36_500, help="How far back; 0 for all.")] = 30,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    by: Annotated[
        Literal["model", "client", "launch"], typer.Option(help="What to group by.")
    ] = "model",
    reset: Annotated[
        bool, typer.Option("--reset", help="Set a usage file that cannot be read aside.")
    ] = False,
) -> None:
    """Print tokens and cost by day, and by model, client or launch."""
    from geminibridge.commands.reports import show_usage, start_again

    if as_json and as_csv:
        raise SetupError("Choose one of --json and --csv.")
    if reset:
        start_again(_setup())
    else:
        show_usage(_setup(), days, "json" if as_json else "csv" if as_csv else "table", by)


@app.command()
def service(
    action: Annotated[
        Literal["install", "restart", "uninstall", "systemd", "launchd", "windows"] | None,
        typer.Argument(help="With a manager's name, or with nothing, it only prints a unit."),
    ] = None,
) -> None:
    """Have the bridge start at login, and after a crash."""
    from geminibridge.commands.service import run

    run(_setup(), action)


@app.command()
def stop(port: Port = None) -> None:
    """Stop the running bridge, once its requests have ended."""
    from geminibridge.commands.running import stop_command

    stop_command(_setup(port=port))


@app.command()
def logs(
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing.")] = False,
    lines: Annotated[int, typer.Option(min=0, max=10**9, help="How many to print first.")] = 50,
    port: Port = None,
) -> None:
    """Print the end of the log."""
    from geminibridge.commands.reports import show_logs

    show_logs(_setup(port=port), lines, follow=follow)


@app.command()
def login() -> None:
    """Sign the Gemini CLI in with a Code Assist account, for BACKEND=acp."""
    from geminibridge.commands.login import run

    raise typer.Exit(run(_setup()))


def main() -> None:
    gc.freeze()  # the collector need not walk the imports, nor again at the exit
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's encoding may lack a path's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:]
    if arguments == ["--version"]:
        print(f"geminibridge {__version__}")
        return
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in ("-h", "--help")):
        arguments.insert(0, "serve")
    try:
        app(arguments, prog_name="geminibridge")
    except SetupError as error:
        from geminibridge.commands.keep_alive import gives_up_after

        print(error, file=sys.stderr)
        sys.exit(0 if gives_up_after(error) else 1)  # no manager restarts after status 0
