"""Finds a bridge for a launch, or starts one on demand, which lives until no launch needs it.

A launch stores its secret, and then looks for a bridge while it holds a lock. A bridge on demand
decides to stop under that lock, and keeps it. So no launch is given a bridge that is stopping.
"""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any, NamedTuple, TypedDict, cast

from filelock import BaseFileLock, FileLock, Timeout

from geminibridge.commands import bridge_api
from geminibridge.commands.output import say
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.settings import CAP_NAMES, UPSTREAM_VARIABLES
from geminibridge.state.folder import State
from geminibridge.state.running_bridges import RunningBridge

# It is for this machine alone, and leaves the usual port to Ollama or to a later `serve`.
_ON_DEMAND_FLAGS = {"HOST": "127.0.0.1", "PORT": "0", "TLS_CERT_FILE": "", "TLS_KEY_FILE": ""}
_START_SECONDS = 60
_POLL_SECONDS = 0.5


class LaunchStatus(TypedDict):
    """A bridge's answer at /launch/report, about the launch whose secret was presented."""

    problem: str | None  # why a request would fail just now
    obstacle: str | None  # why a cap that the owner has set may not hold
    is_stopping: bool
    totals: dict[str, Any]  # the fields of `Totals`
    record: dict[str, Any]  # the fields of `LaunchRecord`
    last_failure: str | None  # its message, unless a request has been answered since


class WillingBridge(NamedTuple):
    """A bridge that accepts a launch's secret, and is not stopping."""

    bridge: RunningBridge
    status: LaunchStatus


def load_on_demand_setup(state: State) -> Setup:
    """Reads the settings of a bridge on demand. Projects share it, so no project's files count."""
    setup = Setup(state.home.resolve(), _ON_DEMAND_FLAGS | {"GEMINIBRIDGE_HOME": str(state.home)})
    # A proxy from the shell must not be left out.
    if mistakes := setup.snapshot.mistakes_outside_shell(in_shell_too=UPSTREAM_VARIABLES):
        raise mistakes[0]
    return setup


def find_or_start(local: Setup, secret: str, model: str | None) -> WillingBridge:
    """Returns a bridge that accepts the secret, and tells the user what to know of it."""
    if not local.state.bridges.all():  # before the lock, since the owner may take a while
        _require_key(load_on_demand_setup(local.state), model)
    try:
        with _launch_lock(local.state).acquire(timeout=2 * _START_SECONDS):
            bridge, status = _find_bridge(local, secret) or _start_bridge(local, secret)
    except Timeout:
        raise SetupError("Another launch is still starting a bridge. Try again.") from None
    if status["obstacle"]:
        raise SetupError(status["obstacle"])
    notes = list(local.snapshot.passed_over)
    if status["problem"]:
        notes.append(status["problem"])
    say(*notes, *_notes_about(bridge, local))
    return WillingBridge(bridge, status)


def fetch_launch_status(bridge: RunningBridge, secret: str) -> LaunchStatus | None:
    """Asks a bridge about a launch's secret. It returns None if that bridge does not accept it."""
    if not bridge.is_running():  # its port may be anyone's by now
        return None
    try:
        reply = bridge_api.send_request(bridge, "GET", "/launch/report", secret)
    except bridge_api.NO_ANSWER_ERRORS:
        return None
    return cast(LaunchStatus, reply.body) if reply.status == 200 else None


def _find_bridge(local: Setup, secret: str) -> WillingBridge | None:
    for bridge in local.bridges_by_preference():
        status = fetch_launch_status(bridge, secret)
        if status and not status["is_stopping"]:
            return WillingBridge(bridge, status)
    return None


def _require_key(setup: Setup, model: str | None) -> None:
    from geminibridge.commands import first_start

    if model and "/" in model:  # it names a provider, which may need no Gemini key
        return
    first_start.offer_to_store_key(setup)
    if first_start.is_key_missing(setup):
        raise SetupError(
            f"There is no Gemini key yet. Get one at {first_start.KEY_URL}, and run `geminibridge "
            "config set GEMINI_API_KEY`. A project's .env does not count for a bridge that "
            "`launch` starts."
        )


def _start_bridge(local: Setup, secret: str) -> WillingBridge:
    home = local.state.home
    # The shell's caps are this launch's own, and must not outrank the stored ones.
    environment = os.environ | dict.fromkeys(CAP_NAMES, "") | {"GEMINIBRIDGE_HOME": str(home)}
    with tempfile.TemporaryFile(dir=home, prefix=".draft-") as stderr:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "geminibridge", "serve", "--for-launches"],
            cwd=home,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=stderr,
            # Apart from the terminal, whose Ctrl-C and closing are for the tool.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        deadline = time.monotonic() + _START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            if started := _find_bridge(local, secret):
                return started
            time.sleep(0.05)
        process.kill()
        stderr.seek(0)
        _, _, last_line = stderr.read().decode(errors="replace").strip().rpartition("\n")
    raise SetupError(f"The bridge did not start. {last_line or 'Run `geminibridge doctor`.'}")


def _notes_about(bridge: RunningBridge, local: Setup) -> list[str]:
    """Tells what the user would not expect of the bridge that was found."""
    if bridge.demo:
        return ["The running bridge is a demo: answers come from a stand-in, not from Gemini."]
    if not bridge.for_launches:
        return []
    setup = load_on_demand_setup(local.state)
    notes = [
        f"{path} does not count, but for its caps: the bridge that `launch` starts reads its "
        f"settings in {local.state.home}."
        for path in local.files
        if path not in setup.files and path.is_file()
    ]
    if _must_install_cli(setup):
        notes.append(
            "The bridge has to install the Gemini CLI, once only, so the first answer can take a "
            "minute."
        )
    return notes


def _must_install_cli(setup: Setup) -> bool:
    from geminibridge.providers.google.cli.install import find_cli

    uses_managed_cli = setup.settings.backend == "cli" and not setup.settings.gemini_cli_path
    return uses_managed_cli and not find_cli(None, setup.state.cli_folder)


def delete_abandoned_files(state: State) -> None:
    """Removes the temporary files of launches that were killed."""
    folders = list(state.launch_folder.glob("*"))  # first: a secret is stored before its folder
    running_ids = state.clients.launch_ids()
    for folder in folders:
        if folder.name not in running_ids:
            shutil.rmtree(folder, ignore_errors=True)


async def stop_when_unneeded(state: State) -> None:
    """Runs in a bridge on demand, and stops it when the last launch has ended."""
    lock = _launch_lock(state)
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        if _has_running_launch(state):
            continue
        with suppress(Timeout), lock.acquire(blocking=False):
            if not _has_running_launch(state):
                with suppress(SetupError):  # first, since stopping cancels this task
                    await asyncio.to_thread(delete_abandoned_files, state)
                signal.raise_signal(signal.SIGTERM)
                await asyncio.Future()  # keeps the lock until the bridge has stopped answering


def _has_running_launch(state: State) -> bool:
    try:
        return bool(state.clients.launch_ids())
    except SetupError:
        return False  # with the file damaged, no launch's secret works


def _launch_lock(state: State) -> BaseFileLock:
    return FileLock(state.home / "launches.lock", mode=0o600)
