"""`geminibridge trust`, and the same question before a bridge starts."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated

import typer

from geminibridge.commands.output import printable, say
from geminibridge.commands.shared import load_setup_quietly
from geminibridge.config.env_checks import find_mistakes
from geminibridge.config.settings_report import display_value
from geminibridge.config.setup import ROUTES_FILE, Setup
from geminibridge.config.trust import TrustStatus
from geminibridge.core.errors import SetupError
from geminibridge.state.running_bridges import SERVICE_VARIABLE
from geminibridge.system.files import read_user_text

app = typer.Typer()


@app.command()
def trust(
    no: Annotated[bool, typer.Option("--no", help="Ignore it for good instead.")] = False,
) -> None:
    """Let this folder's .env, geminibridge.toml and logs/ count."""
    setup = load_setup_quietly()
    is_trusted = not no
    setup.state.bridges.require_same_release()
    setup.trust.decide(setup.folder, is_trusted)
    verdict = "count" if is_trusted else "are ignored"
    print(printable(f"In {setup.folder}, .env, {ROUTES_FILE} and logs/ {verdict} from now on."))
    if setup.state.bridges.all():
        print("A bridge that is running keeps the folders that it started with.")


def settle_trust_before_serving(setup: Setup) -> None:
    """Returns once the working folder is trusted, is ignored, or holds no setting."""
    setup.state.bridges.require_same_release()
    is_service = SERVICE_VARIABLE in os.environ
    if is_service and setup.trust.stored_status_of(setup.folder) is TrustStatus.UNDECIDED:
        with suppress(SetupError):  # so that commands there read what the service does
            setup.trust.decide(setup.folder, True)
    names = setup.settings_awaiting_trust()
    if not names:
        return
    can_ask = sys.stdin.isatty() and sys.stderr.isatty()
    if not can_ask:
        raise SetupError(
            printable(
                f"{setup.folder} has settings for the bridge ({', '.join(names)}). Run "
                "`geminibridge trust` there to use them, or `geminibridge trust --no` to "
                "ignore them."
            )
        )
    say(
        f"The files in {setup.folder} can redirect your key, and run programs. They say:",
        *_describe_files(setup),
    )
    print("Trust this folder? [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline()
    if not answer:
        raise SetupError("There was no answer, so nothing was done.")
    setup.trust.decide(setup.folder, answer.strip().lower() in ("y", "yes"))


def _describe_files(setup: Setup) -> Iterator[str]:
    """Yields what the working folder's files would set, line by line. It shows no secret."""
    env_file = setup.read_working_env()
    for name in setup.known_names:
        if value := env_file.value_of(name):
            yield f"  {name}={display_value(name, value, setup.secret_names)}"
    for mistake in find_mistakes(env_file, setup.known_names):
        yield f"  {mistake}"
    routes_path = setup.folder / ROUTES_FILE
    if routes_path.is_file():
        yield f"  {ROUTES_FILE}, which replaces your own:"
        for line in read_user_text(routes_path).split("\n"):
            if line.strip():
                yield f"    {line}"
