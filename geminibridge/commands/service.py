"""`geminibridge service`: has the system start the bridge at login, or prints the unit for it."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from geminibridge.commands import shell
from geminibridge.commands.keep_alive import FAILED_STARTS
from geminibridge.commands.output import Toned, print_line, printable, say
from geminibridge.commands.service_managers import ManagerCommand, ServiceManager, manager_named
from geminibridge.commands.service_units import ServiceSpec
from geminibridge.commands.shared import load_setup
from geminibridge.commands.stop import CLEANUP_SECONDS, stop_bridge
from geminibridge.config.setup import Setup
from geminibridge.config.sources import SHELL
from geminibridge.config.trust import TrustStatus
from geminibridge.core.errors import SetupError
from geminibridge.state.folder import State
from geminibridge.state.running_bridges import RunningBridge
from geminibridge.system.files import read_user_text
from geminibridge.system.programs import find_program

_START_SECONDS = 30
app = typer.Typer()


@app.command()
def service(
    action: Annotated[
        Literal["install", "status", "restart", "uninstall", "systemd", "launchd", "windows"]
        | None,
        typer.Argument(
            metavar="ACTION",
            help="With a manager's name, or with nothing, it only prints a unit.",
        ),
    ] = None,
) -> None:
    """Have the bridge start at login, and after a crash."""
    setup = load_setup()
    home = setup.state.home
    match action:
        case "install":
            install(setup, manager_named(None, home))
        case "status":
            raise typer.Exit(print_status(setup.state, manager_named(None, home)))
        case "restart":
            restart(setup.state, manager_named(None, home))
        case "uninstall":
            uninstall(setup.state, manager_named(None, home))
        case _:
            _print_unit(setup, manager_named(action, home))


def install(setup: Setup, manager: ServiceManager) -> None:
    if setup.trust_status is TrustStatus.UNDECIDED and _is_installed_here(setup, manager):
        setup.trust.decide(setup.folder, True)  # its service has been using these files
        setup = Setup.load(strict=False)
    folder = _working_folder(setup)
    port = setup.settings.port
    for bridge in setup.state.bridges.all():
        if bridge.port == port and not bridge.is_service:
            raise SetupError(
                f"A bridge already runs at {bridge.url}, where the service would. "
                f"Run `geminibridge stop --port {port}` first."
            )
    unit = manager.render_unit(_service_spec(setup, folder))
    is_new = not manager.path.exists()
    try:
        manager.path.parent.mkdir(parents=True, exist_ok=True)
        manager.path.write_text(unit, manager.encoding, "surrogateescape")
    except OSError as error:
        raise SetupError(f"Cannot write {manager.path}: {error.strerror}.") from None
    try:
        _stop_bridge_and_run(setup.state, manager.install)
    except SetupError:
        if is_new:
            manager.path.unlink()
        raise
    print(f"Installed {manager.path}. The bridge starts at login, in {folder}.")
    if hidden := _settings_hidden_from_service(setup):
        print(
            f"The service does not get {', '.join(hidden)} from this shell or folder. Store what "
            "it needs with `geminibridge config set NAME`, or run `geminibridge trust` here "
            "and install again."
        )
    _wait_for_start(setup.state)


def print_status(state: State, manager: ServiceManager) -> int:
    """Returns the exit status, which is 0 only if the service's bridge is running."""
    if manager.path.exists():
        print_line(f"The service is installed, as {manager.path}.")
    else:
        print_line("No service is installed. `geminibridge service install` sets one up.")
    bridges = _running_services(state)
    for bridge in bridges:
        print_line(Toned(f"It is running at {bridge.url}, as process {bridge.pid}.", "good"))
    if manager.path.exists() and not bridges:
        print_line(Toned("It is not running. Run `geminibridge service restart`.", "bad"))
        if failures := read_user_text(state.home / FAILED_STARTS).splitlines():
            print_line(f"Its last failed start: {failures[-1]}")
    return 0 if bridges else 1


def restart(state: State, manager: ServiceManager) -> None:
    if not manager.path.exists():
        raise SetupError(
            "No service is installed. Run `geminibridge service install`; or, for a bridge in a "
            "terminal, run `geminibridge stop` and start it again."
        )
    _stop_bridge_and_run(state, manager.restart)
    _wait_for_start(state)


def uninstall(state: State, manager: ServiceManager) -> None:
    if not manager.path.exists():
        print(f"No service is installed: there is no {manager.path}.")
        return
    _stop_bridge_and_run(state, manager.uninstall)
    manager.path.unlink()
    print(f"Removed the service. Your key, settings and usage stay in {state.home}.")


def _print_unit(setup: Setup, manager: ServiceManager) -> None:
    print(manager.render_unit(_service_spec(setup, _working_folder(setup))))
    commands = [f"  {shell.command(step.command)}" for step in manager.install if not step.may_fail]
    print(
        f"`geminibridge service install` sets this up. By hand, save it as {manager.path} and run:",
        *commands,
        "It reads .env files, not this shell's variables.",
        sep="\n",
        file=sys.stderr,
    )


def _service_spec(setup: Setup, folder: Path) -> ServiceSpec:
    stop_timeout = round(setup.settings.shutdown_timeout) + CLEANUP_SECONDS
    return ServiceSpec(setup.state.home, folder, stop_timeout)


def _working_folder(setup: Setup) -> Path:
    """Returns the trusted folder whose files count here, or else the state folder."""
    has_files = any(path.parent == setup.folder and path.is_file() for path in setup.files)
    if setup.trust_status is TrustStatus.TRUSTED and has_files:
        return setup.folder
    return setup.state.home


def _is_installed_here(setup: Setup, manager: ServiceManager) -> bool:
    """Tells whether the installed unit has this working folder, whatever else it says."""

    def unit_lines(folder: Path) -> set[str]:
        return set(manager.render_unit(_service_spec(setup, folder)).split("\n"))

    lines_naming_this_folder = unit_lines(setup.folder) - unit_lines(setup.folder / "elsewhere")
    return lines_naming_this_folder <= set(read_user_text(manager.path).split("\n"))


def _settings_hidden_from_service(setup: Setup) -> list[str]:
    """Names what this shell or an undecided folder sets, which the service will not read."""
    exported = [name for name in setup.known_names if setup.snapshot.source_of(name) == SHELL]
    names = [*exported, *setup.settings_awaiting_trust()]
    return [name for name in names if name != "GEMINIBRIDGE_HOME"]  # the unit sets that one


def _running_services(state: State) -> list[RunningBridge]:
    return [bridge for bridge in state.bridges.all() if bridge.is_service]


def _stop_bridge_and_run(state: State, steps: list[ManagerCommand]) -> None:
    for bridge in _running_services(state):  # Task Scheduler would cut its requests off
        try:
            stop_bridge(state.bridges, bridge)
        except SetupError:
            say("The bridge has not stopped, so its service manager ends it.")
    (state.home / FAILED_STARTS).unlink(missing_ok=True)
    for step in steps:
        _run_step(step)


def _run_step(step: ManagerCommand) -> None:
    name, *arguments = step.command
    program = find_program(name)
    if not program:
        raise SetupError(
            f"Cannot run {name}: it is not on PATH. "
            "Have your system's own manager run `geminibridge serve` at login."
        )
    result = subprocess.run(
        [program, *arguments], stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    if result.returncode and not step.may_fail:
        output = (result.stderr or result.stdout).decode(errors="replace")
        one_line = " ".join(output.split())
        raise SetupError(
            f"`{' '.join(step.command)}` failed: {printable(one_line)}\n"
            "It needs a login session of your own user, and so not sudo or a container. "
            "Without one, run `geminibridge` in a terminal, and leave it open."
        )


def _wait_for_start(state: State) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while True:
        if bridges := _running_services(state):
            print(f"It is running at {bridges[0].url}.")
            return
        if failures := read_user_text(state.home / FAILED_STARTS).splitlines():
            raise SetupError(f"The service's bridge did not start: {printable(failures[-1])}")
        if time.monotonic() > deadline:
            raise SetupError(
                "The service's bridge has not started. `geminibridge serve`, run in the "
                "service's folder, shows why."
            )
        time.sleep(0.1)
