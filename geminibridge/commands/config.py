"""`geminibridge config`: reads the settings, and edits the state folder's `.env`."""

import getpass
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import typer

from geminibridge.commands.secret_names import BUILT_IN_SECRETS, secret_names
from geminibridge.commands.tables import print_table, printable
from geminibridge.config.env_editing import store
from geminibridge.config.environment import UPSTREAM_VARIABLES, SettingMistake
from geminibridge.config.live_settings import FOLLOWED, LIVE
from geminibridge.config.mistyped import setting_meant
from geminibridge.config.settings import SETTING_NAMES, Settings
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.keys import redacted

Name = Annotated[str, typer.Argument(help="A setting, such as DAILY_BUDGET_USD.")]
Value = Annotated[str | None, typer.Argument(help="Leave it out to be asked, or to use stdin.")]


def commands(load: Callable[[], Setup]) -> typer.Typer:
    app = typer.Typer(help="Read and change the settings.", no_args_is_help=True)

    @app.command("list")
    def show() -> None:
        """Show each setting, where it comes from, and what it outranks."""
        settings = _Settings(load())
        rows = [[name, *settings.describe(name)] for name in settings.names]
        print_table([["Setting", "Value", "From"], *rows], "<<<")

    @app.command()
    def get(name: Name) -> None:
        """Print one setting's value. A secret is never printed."""
        settings = _Settings(load())
        value, source = settings.describe(settings.known(name))
        print(printable(value))
        print(f"From {source}.", file=sys.stderr)

    # So that a negative number is checked as a value, and not taken for a flag.
    @app.command("set", context_settings={"ignore_unknown_options": True})
    def change(name: Name, value: Value = None) -> None:
        """Check a value, and store it."""
        if "=" in name and value is None:
            name, _, value = name.partition("=")
        settings = _Settings(load())
        name = settings.known(name)
        settings.write(name, settings.checked(name, value))

    @app.command()
    def unset(name: Name) -> None:
        """Remove a stored value."""
        settings = _Settings(load())
        settings.write(settings.known(name), None)

    return app


class _Settings:
    """Every setting by name, with the keys that the user's providers declare."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._environment = setup.environment
        self._path = setup.state.home / ".env"
        self._secrets = list(BUILT_IN_SECRETS)
        with suppress(SetupError):  # `doctor` tells of a fault in that file
            self._secrets = secret_names(setup.routes())
        self.names = list(dict.fromkeys([*SETTING_NAMES, *UPSTREAM_VARIABLES, *self._secrets]))

    def known(self, typed: str) -> str:
        name = typed if typed in self.names else typed.upper().replace("-", "_")
        if name in self.names:
            return name
        meant = setting_meant(name, self.names)
        advice = f"Did you mean {meant}?" if meant else "`geminibridge config list` shows them."
        raise SetupError(f"There is no setting of that name. {advice}")  # it may be a pasted key

    def describe(self, name: str) -> tuple[str, str]:
        """Returns a value that is fit to show, and its source."""
        found = self._environment.find(name)
        skipped = [each.source for each in self._environment.skipped if each.name == name]
        unusable = "".join(f"; the value from {source} cannot be used" for source in skipped)
        if found is None:
            return _default(name), f"the default{unusable}"
        with suppress(SettingMistake):
            outranked = [each.source for each in self._environment.sources(name)]
            for source in outranked[outranked.index(found.source) + 1 :]:
                unusable = f", which outranks {source}{unusable}"
        return self._shown(name, found.value), f"{found.source}{unusable}"

    def checked(self, name: str, given: str | None) -> str:
        """Returns the value to store, once a bridge could start with it."""
        from geminibridge.wiring.engine import check_setting

        is_secret = name in self._secrets
        if name == "GEMINIBRIDGE_HOME":
            raise SetupError(f"{name} says where this file is. Set it in your shell's profile.")
        if given is not None and is_secret:
            raise SetupError(
                f"{name} is a secret, and a command line gets saved. Run `geminibridge config set "
                f"{name}` alone: it asks for the value, or reads it from stdin."
            )
        value = (_asked(name, is_secret=is_secret) if given is None else given).strip()
        if not value:
            raise SetupError(f"There was no value. `geminibridge config unset {name}` removes one.")
        if is_secret and not all("!" <= each <= "~" and each not in "\"'" for each in value):
            raise SetupError(f"{name} holds a character that no key has. Paste it again.")
        if objection := self._environment.objection(name, value):
            raise SetupError(f"{name} {objection}. Nothing was changed.")
        try:
            check_setting(name, value)
        except SettingMistake as mistake:
            rule = mistake.message.replace(f" (from {mistake.source})", "")
            raise SetupError(f"{rule} Nothing was changed.") from None
        return value

    def write(self, name: str, value: str | None) -> None:
        store(self._path, name, value)
        lines = [f"Stored {name} in {self._path}." if value else f"{self._path} now has no {name}."]
        after = Setup.load(strict=False).environment
        found = after.find(name)
        if found and not found.source.startswith(f"{self._path},"):
            lines.append(f"But {name} is set in {found.source}, and that counts here.")
        elif name in FOLLOWED and name not in LIVE:
            lines.append("Restart a running bridge to apply it.")
        lines += [each.message for each in after.skipped if self._path.name in str(each.source)]
        print(*lines, sep="\n", file=sys.stderr)

    def _shown(self, name: str, value: str) -> str:
        if name in self._secrets:
            return "(a secret)"
        # An address can hold a password, or another bridge's secret.
        value = re.sub(r"/k/[^/]+", "/k/[redacted]", redacted(value, ()))
        return re.sub(r"^[^/]*@", "[redacted]@", value) if name.endswith("_PROXY") else value


def _default(name: str) -> str:
    field = Settings.model_fields.get(name.lower())
    default = field.default if field else None
    return (
        str(default).lower()
        if isinstance(default, bool)
        else ""
        if default in (None, ())
        else str(default)
    )


def _asked(name: str, *, is_secret: bool) -> str:
    if not sys.stdin.isatty():
        return sys.stdin.read().removeprefix("\ufeff")
    try:
        return getpass.getpass(f"{name} (hidden): ") if is_secret else input(f"{name}: ")
    except EOFError:
        return ""
