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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypedDict, cast

from filelock import BaseFileLock, FileLock, Timeout

from geminibridge.commands import bridge_api
from geminibridge.commands.output import say, showing_progress
from geminibridge.commands.route_notices import INSTALLING
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.provider import StartPhase
from geminibridge.settings import CAP_NAMES, UPSTREAM_VARIABLES
from geminibridge.state.client_settings import LaunchSettings
from geminibridge.state.client_tokens import secret_id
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
    not_ready: str | None  # the reason that /ready gives
    start_phase: StartPhase | None
    detour: str | None  # why the direct route answers, if it stands in for the CLI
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


@contextmanager
def temporary_secret(state: State, client_name: str, settings: LaunchSettings) -> Iterator[str]:
    """Makes a secret that lasts for this process, and ends it and its files after the block."""
    secret = state.clients.add_for_launch(client_name, settings)
    try:
        delete_abandoned_files(state)
        yield secret
    finally:
        with suppress(SetupError):  # it is revoked already, or else it ends with this process
            state.clients.revoke_secret(client_name, secret_id(secret))
        shutil.rmtree(state.launch_folder / secret_id(secret), ignore_errors=True)


def find_or_start(
    local: Setup, secret: str, model: str | None, *, demo: bool = False
) -> WillingBridge:
    """Returns a bridge that accepts the secret, and can answer or has said why not."""
    uses_default_route = not (model and "/" in model)  # or else it names a provider
    if uses_default_route and not demo and not _candidates(local, demo=False):
        _require_key(load_on_demand_setup(local.state))  # before the lock: it may take a while
    try:
        with _launch_lock(local.state).acquire(timeout=2 * _START_SECONDS):
            found = _find_bridge(local, secret, demo=demo)
            bridge, status = found or _start_bridge(local, secret, demo=demo)
    except Timeout:
        raise SetupError("Another launch is still starting a bridge. Try again.") from None
    if status["obstacle"]:
        raise SetupError(status["obstacle"])
    if uses_default_route:
        status = _wait_for_route(bridge, secret, status)
        if status["not_ready"] == "cli_failing":
            raise SetupError(status["problem"])
    say(*local.snapshot.passed_over, *_notes_about(bridge, local))
    return WillingBridge(bridge, status)


def _wait_for_route(bridge: RunningBridge, secret: str, status: LaunchStatus) -> LaunchStatus:
    """Waits until the CLI has been found or installed, has failed, or has a stand-in."""

    def wait_while(phase: StartPhase, latest: LaunchStatus) -> LaunchStatus:
        while latest["start_phase"] == phase and not latest["detour"]:
            time.sleep(0.05)
            if not (fetched := fetch_launch_status(bridge, secret)):
                raise SetupError("The bridge has stopped answering. Run `geminibridge doctor`.")
            latest = fetched
        return latest

    status = wait_while("checking", status)
    if status["start_phase"] == "installing" and not status["detour"]:
        with showing_progress(INSTALLING):
            status = wait_while("installing", status)
    return status


def fetch_launch_status(bridge: RunningBridge, secret: str) -> LaunchStatus | None:
    """Asks a bridge about a launch's secret. It returns None if that bridge does not accept it."""
    if not bridge.is_running():  # its port may be anyone's by now
        return None
    try:
        reply = bridge_api.send_request(bridge, "GET", "/launch/report", secret)
    except bridge_api.NO_ANSWER_ERRORS:
        return None
    return cast(LaunchStatus, reply.body) if reply.status == 200 else None


def _candidates(local: Setup, *, demo: bool) -> list[RunningBridge]:
    """A demo never spends money, and one on demand is only for those who asked for a demo."""
    bridges = local.bridges_by_preference()
    if demo:
        return [bridge for bridge in bridges if bridge.demo]
    return [bridge for bridge in bridges if not (bridge.demo and bridge.for_launches)]


def _find_bridge(local: Setup, secret: str, *, demo: bool) -> WillingBridge | None:
    for bridge in _candidates(local, demo=demo):
        status = fetch_launch_status(bridge, secret)
        if status and status["not_ready"] != "shutting_down":
            return WillingBridge(bridge, status)
    return None


def _require_key(setup: Setup) -> None:
    from geminibridge.commands import first_start

    first_start.offer_to_store_key(setup)
    if first_start.is_key_missing(setup):
        raise SetupError(
            f"There is no Gemini key yet. Get one at {first_start.KEY_URL}, and run `geminibridge "
            "config set GEMINI_API_KEY`. A project's .env does not count for a bridge that "
            "starts on demand."
        )


def _start_bridge(local: Setup, secret: str, *, demo: bool) -> WillingBridge:
    home = local.state.home
    # The shell's caps are this launch's own, and must not outrank the stored ones.
    environment = os.environ | dict.fromkeys(CAP_NAMES, "") | {"GEMINIBRIDGE_HOME": str(home)}
    command = [sys.executable, "-P", "-m", "geminibridge", "serve", "--for-launches"]
    with tempfile.TemporaryFile(dir=home, prefix=".draft-") as stderr:
        process = subprocess.Popen(
            [*command, "--demo"] if demo else command,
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
            if started := _find_bridge(local, secret, demo=demo):
                return started
            time.sleep(0.05)
        process.kill()
        stderr.seek(0)
        _, _, last_line = stderr.read().decode(errors="replace").strip().rpartition("\n")
    raise SetupError(f"The bridge did not start. {last_line or 'Run `geminibridge doctor`.'}")


def _notes_about(bridge: RunningBridge, local: Setup) -> list[str]:
    """Tells what the user would not expect of the bridge that was found."""
    if bridge.demo:
        return ["The bridge is a demo: answers come from a stand-in, not from Gemini."]
    if not bridge.for_launches:
        return []
    setup = load_on_demand_setup(local.state)
    return [
        f"{path} does not count, but for its caps: a bridge that starts on demand reads its "
        f"settings in {local.state.home}."
        for path in local.files
        if path not in setup.files and path.is_file()
    ]


def delete_abandoned_files(state: State) -> None:
    """Removes the temporary files of launches that were killed."""
    folders = list(state.launch_folder.glob("*"))  # first: a secret is stored before its folder
    running_ids = state.clients.launch_ids()
    for folder in folders:
        if folder.name not in running_ids:
            shutil.rmtree(folder, ignore_errors=True)


async def stop_when_unneeded(state: State, start_phase: Callable[[], StartPhase | None]) -> None:
    """Runs in a bridge on demand, and stops it when the last launch has ended.

    It finishes an install first, or else a user whose runs are all short would never get the CLI.
    """
    lock = _launch_lock(state)
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        if _has_running_launch(state) or start_phase() == "installing":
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
