"""What systemd, launchd and Task Scheduler each need: a unit, its place, and their commands."""

import os
import plistlib
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

from geminibridge.commands.keep_alive import RESTART_SECONDS
from geminibridge.config.running_bridges import SERVICE_VARIABLE
from geminibridge.core.errors import SetupError

# -P keeps the working folder off the import path.
_COMMAND = [sys.executable, "-P", "-m", "geminibridge", "serve"]
_LABEL = "local.geminibridge"


class Job(NamedTuple):
    """What a unit says. It holds no secret; those stay in .env."""

    home: Path
    folder: Path
    stop_timeout: int

    @property
    def variables(self) -> dict[str, str]:
        return {
            "PATH": os.environ.get("PATH", os.defpath),  # a login's often lacks Node's folder
            "GEMINIBRIDGE_HOME": str(self.home),
            SERVICE_VARIABLE: "1",
        }


class Step(NamedTuple):
    command: tuple[str, ...]
    may_fail: bool = False  # it undoes what may not have been done


@dataclass(frozen=True)
class Manager:
    unit: Callable[[Job], str]
    path: Path
    install: list[Step]  # after the unit is written; it replaces an earlier one
    restart: list[Step]
    uninstall: list[Step]  # before the unit is deleted
    encoding: str = "utf-8"


def manager_named(name: str | None, home: Path) -> Manager:
    """Returns that manager, or with no name this system's."""
    match name or {"darwin": "launchd", "win32": "windows"}.get(sys.platform):
        case "launchd":
            return _launchd()
        case "windows":
            return _task_scheduler(home)
        case _:
            return _systemd()


def _systemd() -> Manager:
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    systemctl, name = ("systemctl", "--user"), "geminibridge.service"
    restart = [Step((*systemctl, "restart", name))]
    return Manager(
        _systemd_unit,
        config / "systemd" / "user" / name,
        install=[Step((*systemctl, "daemon-reload")), Step((*systemctl, "enable", name)), *restart],
        restart=restart,
        uninstall=[Step((*systemctl, "disable", "--now", name))],
    )


def _launchd() -> Manager:
    path = Path.home() / "Library" / "LaunchAgents" / f"{_LABEL}.plist"
    domain = f"gui/{0 if sys.platform == 'win32' else os.getuid()}"
    unload = Step(("launchctl", "bootout", f"{domain}/{_LABEL}"), may_fail=True)
    return Manager(
        _launchd_agent,
        path,
        install=[unload, Step(("launchctl", "bootstrap", domain, str(path)))],
        restart=[Step(("launchctl", "kickstart", "-k", f"{domain}/{_LABEL}"))],
        uninstall=[unload],
    )


def _task_scheduler(home: Path) -> Manager:
    def schtasks(action: str, *options: str, may_fail: bool = False) -> Step:
        return Step(("schtasks", action, "/TN", "GeminiBridge", *options), may_fail)

    path, end = home / "service.xml", schtasks("/End", may_fail=True)
    return Manager(
        _task,
        path,
        install=[end, schtasks("/Create", "/XML", str(path), "/F"), schtasks("/Run")],
        restart=[end, schtasks("/Run")],
        uninstall=[end, schtasks("/Delete", "/F")],
        encoding="utf-16",
    )


def _systemd_unit(job: Job) -> str:
    def literal(text: str) -> str:
        if "\n" in text or "\r" in text:
            raise SetupError(f"A unit cannot hold {text!r}, which has a line break. Rename it.")
        return text.replace("%", "%%")

    def quoted(text: str) -> str:
        return '"' + literal(text).replace("\\", "\\\\").replace('"', '\\"') + '"'

    environment = " ".join(quoted(f"{name}={value}") for name, value in job.variables.items())
    return f"""\
[Unit]
Description=GeminiBridge

[Service]
ExecStart={" ".join(map(quoted, _COMMAND))}
WorkingDirectory={literal(str(job.folder))}/
Environment={environment}
Restart=on-failure
RestartSec={RESTART_SECONDS}
KillMode=mixed
TimeoutStopSec={job.stop_timeout}
NoNewPrivileges=true
UMask=0077

[Install]
WantedBy=default.target
"""


def _launchd_agent(job: Job) -> str:
    agent = {
        "Label": _LABEL,
        "ProgramArguments": _COMMAND,
        "WorkingDirectory": str(job.folder),
        "EnvironmentVariables": job.variables,
        "RunAtLoad": True,
        "ProcessType": "Interactive",  # or launchd throttles its processor time and I/O
        "KeepAlive": {"SuccessfulExit": False},
        "ExitTimeOut": job.stop_timeout,
        "Umask": 0o077,
    }
    return plistlib.dumps(agent).decode()


def _task(job: Job) -> str:
    user = "\\".join(filter(None, map(os.environ.get, ("USERDOMAIN", "USERNAME"))))
    arguments = ["-P", "-m", "geminibridge.commands.keep_alive", str(job.home)]
    arguments += [f"PATH={job.variables['PATH']}", *_COMMAND]
    # Priority 4 is that of a program that the user starts. The default, 7, is throttled.
    return f"""\
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <Triggers><LogonTrigger><UserId>{escape(user)}</UserId></LogonTrigger></Triggers>
  <Settings>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>4</Priority>
    <RestartOnFailure><Interval>PT1M</Interval><Count>3</Count></RestartOnFailure>
  </Settings>
  <Actions>
    <Exec>
      <Command>{escape(str(Path(sys.executable).with_name("pythonw.exe")))}</Command>
      <Arguments>{escape(subprocess.list2cmdline(arguments))}</Arguments>
      <WorkingDirectory>{escape(str(job.folder))}</WorkingDirectory>
    </Exec>
  </Actions>
</Task>
"""
