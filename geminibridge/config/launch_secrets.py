"""The secrets in a launch's environment, and in its project's `.env` files.

They are only read for what to hide. The bridge takes both from the launch's own process, so they
are never stored or sent, and a bridge that restarts finds them again.
"""

import asyncio
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from cachetools import TTLCache

from geminibridge.core.caller import Launch
from geminibridge.core.errors import SetupError
from geminibridge.detection.finder import find_secrets
from geminibridge.detection.values import is_strong
from geminibridge.system.text import decode

_FRESH_FOR = 2  # seconds, since a tool may change a file
_ENV_FILE = re.compile(r"\.env(rc|[._-].*)?|.*\.env|\.dev\.vars")
_SKIPPED_FOLDER = re.compile(r"\..*|node_modules|venv|vendor|target|dist|build|__pycache__")
_MAX_DEPTH = 3
_MAX_FOLDERS = 300
_MAX_FILE_BYTES = 1_000_000


class LaunchSecrets:
    def __init__(self) -> None:
        self._by_launch: TTLCache[str, frozenset[str]] = TTLCache(1000, _FRESH_FOR)

    async def of(self, launch: Launch) -> frozenset[str]:
        values = self._by_launch.get(launch.id)
        if values is None:
            values = await asyncio.to_thread(_read, launch.pid)
            self._by_launch[launch.id] = values
        return values


def _read(pid: int) -> frozenset[str]:
    try:
        process = psutil.Process(pid)
        texts = list(process.environ().items())
        folder = Path(process.cwd())
    except psutil.Error:
        raise SetupError(
            "The request was not sent, because the bridge cannot read which secrets the launch's "
            "environment holds. Run both as the same user, or set MASK_SECRETS=false.",
            cause="the launch's environment cannot be read",
        ) from None
    for path in _env_files(folder):
        with suppress(OSError, ValueError):  # the tool cannot read it either
            if path.is_file() and path.stat().st_size <= _MAX_FILE_BYTES:
                texts.append(("", decode(path.read_bytes())[0]))
    values: set[str] = set()
    for name, raw in texts:
        if name and os.path.isabs(raw) and os.path.exists(raw):  # noqa: PTH110, PTH117
            continue  # it names a file or a folder
        text = raw.encode(errors="replace").decode()  # a variable may hold any bytes
        values.update(text[start:end] for start, end, _ in find_secrets(text, name))
    return frozenset(filter(is_strong, values))


def _env_files(folder: Path) -> Iterator[Path]:
    """Looks in the folder, a few levels below it, and above it within its git repository."""
    roots = [path for path in (folder, *folder.parents) if (path / ".git").exists()]
    above = [parent for parent in folder.parents if roots and parent.is_relative_to(roots[0])]
    pending = deque([(folder, 0), *((parent, _MAX_DEPTH) for parent in above)])
    for _ in range(_MAX_FOLDERS):
        if not pending:
            return
        current, depth = pending.popleft()
        with suppress(OSError), os.scandir(current) as entries:
            for entry in entries:
                if _ENV_FILE.fullmatch(entry.name):
                    yield Path(entry)
                is_wanted = depth < _MAX_DEPTH and not _SKIPPED_FOLDER.fullmatch(entry.name)
                if is_wanted and entry.is_dir(follow_symlinks=False):
                    pending.append((Path(entry), depth + 1))
