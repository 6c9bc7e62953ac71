"""`doctor`'s checks of this machine: the settings, the token, the files' modes and the port."""

import platform
import shlex
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

import psutil

from geminibridge.commands.bridge_api import HOW_TO_START
from geminibridge.commands.doctor_finding import Finding, fix, ok
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.server.listener import bind
from geminibridge.settings import BESIDE_OLLAMA
from geminibridge.state.folder import State
from geminibridge.system.files import is_exposed
from geminibridge.system.programs import split_command


def check_settings(setup: Setup) -> Iterator[Finding]:
    yield ok("Settings", setup.files_read)
    for note in setup.snapshot.passed_over:
        yield ok("Settings", note)
    if names := setup.settings_awaiting_trust():
        yield ok(
            "Settings",
            f"this folder is not trusted, so it does not set {', '.join(names)}; "
            "`geminibridge trust` changes that",
        )
    for warning in setup.snapshot.warnings:
        yield fix("Settings", warning)
    if command := setup.settings.notify_command:
        try:
            split_command(command.get_secret_value())
        except SetupError as error:
            yield fix("Settings", f"NOTIFY_COMMAND {error.message}")


def check_token(state: State) -> Finding:
    try:
        state.token.ensure()
        state.clients.all()
    except SetupError as error:
        return fix("Token", error)
    origin = "BEARER_TOKEN" if state.token.is_configured else "generated"
    return ok("Token", f"{origin}; `geminibridge token` prints it")


def check_file_modes(setup: Setup) -> Iterator[Finding]:
    home = setup.state.home
    private_paths = {home, *home.iterdir(), *setup.state.log_folder.glob("geminibridge-*")}
    private_paths.update(folder / ".env" for folder in setup.folders)
    if setup.routes_path:
        private_paths.discard(setup.routes_path)  # it can hold no secret
    exposed = sorted(path for path in private_paths if path.exists() and is_exposed(path))
    for path in exposed:
        yield fix("File modes", f"other users can open it. Run: chmod go= {shlex.quote(str(path))}")
    if platform.system() == "Windows":
        yield ok("File modes", f"not checked on Windows. Keep {home} in your profile")
    elif not exposed:
        yield ok("File modes", f"{home} and the .env files are owner-only")


def check_port(setup: Setup) -> Finding:
    """Checks that a bridge could listen, when none of this user's is running."""
    port = urlsplit(setup.bridge_url).port
    try:
        bind(setup.settings.model_copy(update={"port": port})).close()
    except SetupError as error:
        if holder := _describe_listener(port):
            return fix("Port", f"{holder} holds {port}. Stop it, or set PORT. {BESIDE_OLLAMA}.")
        return fix("Port", error)
    return ok("Port", f"{port} is free, so no bridge is running there. {HOW_TO_START}")


def _describe_listener(port: int | None) -> str | None:
    """Names the process that listens on a port, if the system tells."""
    with suppress(psutil.Error):
        for connection in psutil.net_connections("tcp"):
            is_listening = connection.status == psutil.CONN_LISTEN
            is_listening_there = is_listening and connection.laddr[1:] == (port,)
            if is_listening_there and connection.pid:
                return f"{psutil.Process(connection.pid).name()} (process {connection.pid})"
    return None
