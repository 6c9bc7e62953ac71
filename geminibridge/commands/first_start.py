"""Asks for a Gemini key before a bridge starts without one."""

import getpass
import os
import re
import sys

from geminibridge.commands.output import say
from geminibridge.config.env_editing import store_setting
from geminibridge.config.setup import Setup

KEY_URL = "https://aistudio.google.com/apikey"
_FREE_KEY_TERMS = (
    "With a free key, Google may use what you send to improve its products, and people may read "
    "it. That includes your source code. A paid key's content is not used so."
)


def is_key_missing(setup: Setup) -> bool:
    settings = setup.settings
    needs_key = settings.backend in ("cli", "gemini-api") and not settings.uses_vertex
    if not needs_key or settings.gemini_api_key or settings.gemini_api_key_command:
        return False
    return not setup.routes.providers  # they may bring keys of their own


def offer_to_store_key(setup: Setup) -> None:
    """Asks for a missing key and stores it, if someone is at the terminal."""
    if not is_key_missing(setup) or not _is_interactive():
        return
    say(f"There is no Gemini key yet. Get one at {KEY_URL}", _FREE_KEY_TERMS)
    if key := _prompt_for_key():
        path = setup.state.home / ".env"
        store_setting(path, "GEMINI_API_KEY", key)
        setup.snapshot = setup.read_snapshot()
        say(f"Stored in {path}, which only you can read.")


def _is_interactive() -> bool:
    if not sys.stderr.isatty():
        return False
    if sys.platform == "win32" or sys.stdin.isatty():
        return True
    try:  # something is piped in, and getpass asks the terminal itself
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except OSError:
        return False


def _prompt_for_key() -> str | None:
    """Asks until it gets what may be a key. It returns None if the user skips that."""
    while True:
        try:
            key = getpass.getpass("Paste it to store it (hidden), or press Enter to skip: ").strip()
        except EOFError:
            return None
        if not key:
            return None
        if re.fullmatch(r"[\w.-]+", key, re.ASCII):
            return key
        say("That does not look like a key.")
