"""Runs the bridge on Windows with no console, and starts it again after a crash.

Task Scheduler does neither: it restarts only a task that could not start, and sets no variables.
Its task runs `pythonw -m geminibridge.commands.keep_alive STATE_FOLDER COMMAND...`.
"""

import os
import subprocess
import sys
import time
from collections.abc import Sequence

from geminibridge.config.running_bridges import SERVICE_VARIABLE

RESTART_SECONDS = 5


def keep_alive(home: str, command: Sequence[str], pause: float = RESTART_SECONDS) -> None:
    """Runs a command until it ends with status 0, as a bridge does that was asked to stop."""
    while subprocess.call(
        command,
        env={**os.environ, "GEMINIBRIDGE_HOME": home, SERVICE_VARIABLE: "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # A hidden console, which Node inherits. With none, each worker would open its own.
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    ):
        time.sleep(pause)


if __name__ == "__main__":
    keep_alive(sys.argv[1], sys.argv[2:])
