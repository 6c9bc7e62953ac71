"""Prints a launch's status line. A tool runs this after every step, so it imports little."""

import json
import os
from contextlib import suppress
from pathlib import Path

RECORD_VARIABLE = "GEMINIBRIDGE_LAUNCH_RECORD"

if __name__ == "__main__":
    with suppress(KeyError, OSError, ValueError):  # no launch started the tool
        print(json.loads(Path(os.environ[RECORD_VARIABLE]).read_bytes())["status_line"])
