"""Makes the virtual environment that the other scripts run in. Needs only the standard library."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = Path(os.environ.get("GEMINIBRIDGE_VENV") or ROOT / ".venv").absolute()
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def step(doing: str, *command: str) -> None:
    print(f"==> {doing}", file=sys.stderr, flush=True)
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr, check=False).returncode:
        sys.exit(f"{doing} failed. Mend the error above, and run this again.")


def prepare(*, for_development: bool) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("GeminiBridge needs Python 3.11 or later: get it from https://www.python.org.")
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = VENV / "installed.txt"
    installed = stamp.read_text() if stamp.exists() and Path(PYTHON).exists() else ""
    if not installed:
        step("Making the virtual environment", sys.executable, "-m", "venv", str(VENV))
    target = ".[dev]" if for_development else "."
    if installed not in (f"{wanted} {target}", f"{wanted} .[dev]"):
        pip = (PYTHON, "-m", "pip", "--disable-pip-version-check")
        step("Installing Python packages", *pip, "install", "--editable", target)
        stamp.write_text(f"{wanted} {target}")
    if for_development:
        step("Checking for the Gemini CLI", PYTHON, "-m", "tests.support.programs")


def run(module: str, *arguments: str, for_development: bool = True) -> None:
    """Becomes `python -m module`, so that signals reach it directly."""
    prepare(for_development=for_development)
    if for_development:
        os.chdir(ROOT)
    command = [PYTHON, "-m", module, *arguments, *sys.argv[1:]]
    if os.name == "nt":
        sys.exit(subprocess.run(command, check=False).returncode)
    os.execv(PYTHON, command)
