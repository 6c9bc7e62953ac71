"""Notices that the package on disk is no longer the one that this process runs."""

import sys
from contextlib import suppress
from pathlib import Path

from geminibridge.core.errors import BridgeError, SetupError

RESTART_ADVICE = (
    "GeminiBridge was upgraded or removed while it ran, so the old code is still running. "
    "Restart it; for a service, run `geminibridge service restart`."
)


class OwnCode:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._at_start: dict[Path, tuple[int, int]] | None = None

    def watch(self) -> None:
        """Notes the package's files, and from now on refuses to load a module of other ones."""
        self._at_start = self._files()
        sys.meta_path.insert(0, self)

    def was_replaced(self) -> bool:
        return self._at_start is not None and self._files() != self._at_start

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        """Python calls it before each import. Half old and half new, a bridge could do anything."""
        if name.startswith(f"{self._folder.name}.") and self._at_start is not None:
            # Only its own file: a walk for each import takes seconds where `stat` is slow.
            stem = self._folder.parent.joinpath(*name.split("."))
            for path in (stem.with_suffix(".py"), stem / "__init__.py"):
                if self._at_start.get(path) != (_version(path) if path.exists() else None):
                    raise SetupError(RESTART_ADVICE)

    def unexpected_error(self) -> BridgeError:
        """Returns what a caller is told of an exception that nothing handled."""
        return SetupError(RESTART_ADVICE) if self.was_replaced() else BridgeError()

    def _files(self) -> dict[Path, tuple[int, int]]:
        files = {}
        with suppress(OSError):  # an installer is at work
            for path in self._folder.rglob("[!.]*.*"):
                if "__pycache__" not in path.parts:
                    files[path] = _version(path)
        return files


def _version(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size


OWN_CODE = OwnCode(Path(__file__).parents[1])
