"""`geminibridge config`: shows the settings in force, and edits the state folder's `.env`."""

import getpass
import sys
from typing import Annotated, cast

import typer

from geminibridge.commands import completion
from geminibridge.commands.bridge_api import call_as_owner
from geminibridge.commands.output import print_table, printable, say
from geminibridge.commands.shared import load_setup
from geminibridge.config.env_editing import store_setting
from geminibridge.config.errors import ConfigError
from geminibridge.config.live_settings import NEED_RESTART
from geminibridge.config.loop_guard import LoopGuard
from geminibridge.config.misspellings import guess_setting
from geminibridge.config.settings_report import SettingReport, SettingsReport, describe_settings
from geminibridge.config.setup import Setup
from geminibridge.config.sources import gemini_cli_env_path
from geminibridge.core.errors import SetupError
from geminibridge.settings import CAP_NAMES

Name = Annotated[
    str,
    typer.Argument(help="A setting, such as DAILY_BUDGET_USD.", autocompletion=completion.settings),
]
Value = Annotated[str | None, typer.Argument(help="Leave it out to be asked, or to use stdin.")]
_NOT_SET = SettingReport(value="", sources=[])
app = typer.Typer()
group = typer.Typer(no_args_is_help=True)
app.add_typer(
    group,
    name="config",
    help="Read and change the settings.",
    epilog="""\b
Examples:
  geminibridge config set GEMINI_API_KEY
  geminibridge config set DAILY_BUDGET_USD 5""",
)


@group.command("list")
def list_settings() -> None:
    """Show each setting that is in force, where it comes from, and what it outranks."""
    settings = _fetch_settings_in_force(load_setup())
    rows = [
        [name, setting["value"], _describe_sources(setting)] for name, setting in settings.items()
    ]
    print_table([["Setting", "Value", "From"], *rows], "<<<")


@group.command()
def get(name: Name) -> None:
    """Print one setting's value. A secret is never printed."""
    setup = load_setup()
    name = _resolve_name(name, setup.known_names)
    setting = _fetch_settings_in_force(setup).get(name, _NOT_SET)
    print(printable(setting["value"]))
    say(f"From {_describe_sources(setting)}.")


# So that a negative number is checked as a value, and not taken for a flag.
@group.command("set", context_settings={"ignore_unknown_options": True})
def set_setting(name: Name, value: Value = None) -> None:
    """Check a value, and store it."""
    if "=" in name and value is None:
        name, _, value = name.partition("=")
    setup = load_setup()
    name = _resolve_name(name, setup.known_names)
    value = _read_value(name, value, is_secret=name in setup.secret_names)
    _check_value(setup, name, value)
    takes_effect = _store(setup, name, value)
    # A script must not go on in the belief that a cap or a key holds.
    if not takes_effect and name in (*CAP_NAMES, *setup.secret_names):
        raise typer.Exit(1)


@group.command()
def unset(name: Name) -> None:
    """Remove a stored value."""
    setup = load_setup()
    _store(setup, _resolve_name(name, setup.known_names), None)


def _fetch_reports(setup: Setup, method: str, path: str) -> dict[str, SettingsReport]:
    """Returns the settings of each running bridge, or else those of one that would start here.

    Each is under the words by which a message names that bridge.
    """
    reports = {
        f"the bridge at {bridge.url}": cast(SettingsReport, call_as_owner(bridge, method, path))
        for bridge in setup.bridges_by_preference()
        if not bridge.demo
    }
    if reports:
        return reports
    mistakes = setup.snapshot.mistakes_outside_shell()
    first_mistake = mistakes[0].message if mistakes else None
    return {"a bridge that starts here": describe_settings(setup, first_mistake)}


def _fetch_settings_in_force(setup: Setup) -> dict[str, SettingReport]:
    """Returns the first bridge's settings, and tells the user whose they are."""
    reports = _fetch_reports(setup, "GET", "/ui/api/settings")
    (bridge_name, report), *_ = reports.items()
    say(f"For {bridge_name}: {report['files']}.")
    if report["mistake"]:
        say(report["mistake"])
    return report["settings"]


def _describe_sources(setting: SettingReport) -> str:
    return ", which outranks ".join(setting["sources"]) or "the default"


def _resolve_name(typed: str, known_names: list[str]) -> str:
    name = typed if typed in known_names else typed.upper().replace("-", "_")
    if name in known_names:
        return name
    guess = guess_setting(name, known_names)
    advice = f"Did you mean {guess}?" if guess else "`geminibridge config list` shows them."
    raise SetupError(f"There is no setting of that name. {advice}")  # it may be a pasted key


def _read_value(name: str, argument: str | None, *, is_secret: bool) -> str:
    """Returns the value from the command line, or else from a prompt or stdin."""
    if name == "GEMINIBRIDGE_HOME":
        raise SetupError(f"{name} says where this file is. Set it in your shell's profile.")
    if argument is None:
        value = _prompt_for(name, is_secret=is_secret).strip()
    elif is_secret:
        raise SetupError(
            f"{name} is a secret, and a command line gets saved. Run `geminibridge config set "
            f"{name}` alone: it asks for the value, or reads it from stdin."
        )
    else:
        value = argument.strip()
    if not value:
        raise SetupError(f"There was no value. `geminibridge config unset {name}` removes one.")
    if is_secret and not all(_can_be_in_a_key(char) for char in value):
        raise SetupError(f"{name} holds a character that no key has. Paste it again.")
    return value


def _prompt_for(name: str, *, is_secret: bool) -> str:
    if not sys.stdin.isatty():
        return sys.stdin.read().removeprefix("\ufeff")
    try:
        return getpass.getpass(f"{name} (hidden): ") if is_secret else input(f"{name}: ")
    except EOFError:
        return ""


def _can_be_in_a_key(char: str) -> bool:
    return "!" <= char <= "~" and char not in "\"'"


def _check_value(setup: Setup, name: str, value: str) -> None:
    """Raises unless a bridge could start with the value. It warns of an unknown model."""
    from geminibridge.commands.model_names import unlisted_model_warnings

    if reason := LoopGuard(setup.settings, setup.state).reason_to_reject(name, value):
        raise SetupError(f"{name} {reason}. Nothing was changed.")
    try:
        trial = Setup.load({name: value}, strict=False)
        if "MODEL" in name and (warning := unlisted_model_warnings(trial).get(name)):
            say(warning)
    except ConfigError as mistake:
        if mistake.name == name:
            raise SetupError(f"{name} {mistake.rule}. Nothing was changed.") from None


def _store(setup: Setup, name: str, value: str | None) -> bool:
    """Stores or removes a value, and says whether that will take effect."""
    setup.state.bridges.require_same_release()
    path = setup.state.home / ".env"
    store_setting(path, name, value)
    say(f"Stored {name} in {path}." if value else f"{path} now has no {name}.")
    setup.snapshot = setup.read_snapshot()
    this_file_or_lower = (f"{path},", f"{gemini_cli_env_path()},")  # a line's number follows
    obstacles = []
    for bridge_name, report in _fetch_reports(setup, "POST", "/ui/api/settings/reload").items():
        sources = report["settings"].get(name, _NOT_SET)["sources"]
        if sources and not sources[0].startswith(this_file_or_lower):
            obstacles.append(f"But {name} is set in {sources[0]}, which counts for {bridge_name}.")
        elif report["mistake"]:
            obstacles.append(f"But {bridge_name} cannot apply it: {report['mistake']}")
        elif name in NEED_RESTART and setup.state.bridges.all():
            say(f"Restart {bridge_name} to apply it.")
    say(*obstacles)
    return not obstacles
