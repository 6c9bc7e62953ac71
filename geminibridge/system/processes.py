"""Starts child processes with a clean environment, and ends them with their own children."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import psutil

_HARMLESS_VARIABLES = (
    "PATH",
    "LANG",
    "LC_ALL",
    "TZ",
    "LD_LIBRARY_PATH",
    "SYSTEMROOT",
    "WINDIR",
    "COMSPEC",
    "PATHEXT",
    "PROGRAMDATA",
    "APPDATA",
    "LOCALAPPDATA",
    "HOME",
    "USERPROFILE",
)


def base_environment() -> dict[str, str]:
    """Returns the few variables that a child inherits, so that it sees no secrets."""
    return {name: os.environ[name] for name in _HARMLESS_VARIABLES if name in os.environ}


def new_group_options() -> dict[str, Any]:
    """Returns the options for a new process group, so that Ctrl-C does not reach a busy child."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"process_group": 0}


def kill_group(pid: int) -> None:
    """Kills a child that was started in a group of its own, and all that it has started."""
    if sys.platform == "win32":
        kill_tree(pid)
    else:
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def kill_tree(pid: int) -> None:
    """Kills a child and those of its descendants that still have their parents."""
    with suppress(OSError, psutil.Error):
        child = psutil.Process(pid)
        for process in [*child.children(recursive=True), child]:
            with suppress(psutil.Error):  # one may have exited already
                process.kill()
