"""The text of a service's unit, for each service manager."""

import os
import plistlib
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

from geminibridge.commands.keep_alive import RESTART_SECONDS
from geminibridge.core.errors import SetupError
from geminibridge.state.running_bridges import SERVICE_VARIABLE

# -P keeps the working folder off the import path.
_SERVE_COMMAND = [sys.executable, "-P", "-m", "geminibridge", "serve"]
LAUNCHD_LABEL = "local.geminibridge"


class ServiceSpec(NamedTuple):
    """What a unit says. It holds no secret; those stay in .env."""

    home: Path  # the state folder
    folder: Path  # the working folder
    stop_timeout: int

    @property
    def variables(self) -> dict[str, str]:
        return {
            "PATH": os.environ.get("PATH", os.defpath),  # a login's often lacks Node's folder
            "GEMINIBRIDGE_HOME": str(self.home),
            SERVICE_VARIABLE: "1",
        }


def render_systemd_unit(spec: ServiceSpec) -> str:
    def escape_specifiers(text: str) -> str:
        if "\n" in text or "\r" in text:
            raise SetupError(f"A unit cannot hold {text!r}, which has a line break. Rename it.")
        return text.replace("%", "%%")

    def quote(text: str) -> str:
        return '"' + escape_specifiers(text).replace("\\", "\\\\").replace('"', '\\"') + '"'

    # It does not set NoNewPrivileges, under which no snap can start, and so no Node from there.
    command = " ".join(quote(word) for word in _SERVE_COMMAND)
    environment = " ".join(quote(f"{name}={value}") for name, value in spec.variables.items())
    return f"""\
[Unit]
Description=GeminiBridge

[Service]
ExecStart={command}
WorkingDirectory={escape_specifiers(str(spec.folder))}/
Environment={environment}
Restart=on-failure
RestartSec={RESTART_SECONDS}
KillMode=mixed
TimeoutStopSec={spec.stop_timeout}
UMask=0077

[Install]
WantedBy=default.target
"""


def render_launchd_agent(spec: ServiceSpec) -> str:
    agent = {
        "Label": LAUNCHD_LABEL,
        "ProgramArguments": _SERVE_COMMAND,
        "WorkingDirectory": str(spec.folder),
        "EnvironmentVariables": spec.variables,
        "RunAtLoad": True,
        "ProcessType": "Interactive",  # or launchd throttles its processor time and I/O
        "KeepAlive": {"SuccessfulExit": False},
        "ExitTimeOut": spec.stop_timeout,
        "Umask": 0o077,
    }
    return plistlib.dumps(agent).decode()


def render_windows_task(spec: ServiceSpec) -> str:
    user_parts = [os.environ.get("USERDOMAIN"), os.environ.get("USERNAME")]
    user = "\\".join(part for part in user_parts if part)
    arguments = ["-P", "-m", "geminibridge.commands.keep_alive", str(spec.home)]
    arguments += [f"PATH={spec.variables['PATH']}", *_SERVE_COMMAND]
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
      <WorkingDirectory>{escape(str(spec.folder))}</WorkingDirectory>
    </Exec>
  </Actions>
</Task>
"""
