"""Child processes and their temporary folders, and clearing those that a killed bridge left."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_PREFIX = "geminibridge-"
_FOLDER = re.compile(_PREFIX + r"(?P<owner>\d+-\d+)-\w+")
_CHILD_MARK = re.compile(r"process-(?P<child>\d+-\d+)")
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


def own_group() -> dict[str, Any]:
    """Returns the options for a new process group, so that Ctrl-C does not reach a busy child."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"process_group": 0}


def kill_group(pid: int) -> None:
    with suppress(OSError, psutil.Error):
        if sys.platform == "win32":
            leader = psutil.Process(pid)
            for process in [*leader.children(recursive=True), leader]:
                with suppress(psutil.Error):  # one may have exited already
                    process.kill()
        else:
            os.killpg(pid, signal.SIGKILL)


def make_folder() -> Path:
    """Makes a private folder named for this process, so that a later one can clear it."""
    Path(tempfile.gettempdir()).mkdir(mode=0o700, parents=True, exist_ok=True)  # if it was swept
    return Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{_identity(os.getpid())}-")).resolve()


def note_child(folder: Path, pid: int) -> None:
    with suppress(OSError, psutil.Error):
        (folder / f"process-{_identity(pid)}").touch()


def clear_abandoned() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            named = _FOLDER.fullmatch(folder.name)
            if not named or _is_running(named["owner"]) or not _is_ours(folder):
                continue
            for path in folder.iterdir():
                if (mark := _CHILD_MARK.fullmatch(path.name)) and _is_running(mark["child"]):
                    kill_group(int(mark["child"].partition("-")[0]))
            shutil.rmtree(folder, ignore_errors=True)


def _identity(pid: int) -> str:
    """Names a process by its id and start time, because ids are reused."""
    started = psutil.Process(pid).create_time()
    if sys.platform == "linux":
        started -= psutil.boot_time()  # there, both move when the clock is set
    return f"{pid}-{round(started * 100)}"


def _is_running(identity: str) -> bool:
    pid = int(identity.partition("-")[0])
    try:
        return _identity(pid) == identity and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, OverflowError):
        return False


def _is_ours(folder: Path) -> bool:
    return not folder.is_symlink() and (
        sys.platform == "win32" or folder.stat().st_uid == os.getuid()
    )
