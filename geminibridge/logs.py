"""Readable lines on the terminal, and JSON lines in one file a day."""

import json
import logging
import os
import sys
import traceback
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import NoReturn

import structlog
from structlog.typing import EventDict, WrappedLogger

from geminibridge.system.files import private_folder

_FILES = "geminibridge-????-??-??.jsonl"


def log_files(folder: Path) -> list[Path]:
    """Lists the days' files, the oldest first."""
    return sorted(folder.glob(_FILES))


class DailyFile:
    """Appends log lines to the day's file. None is renamed, so two bridges can share a folder."""

    def __init__(self, folder: Path, retention_days: int) -> None:
        self._folder = folder
        self._retention_days = retention_days
        self._day: date | None = None
        self._failing = False

    def write(self, line: str, day: date) -> None:
        try:
            if day != self._day or self._failing:
                private_folder(self._folder, holding=(".gitkeep",))
                self._expire(day)
                self._day = day
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)
            descriptor = os.open(self._path(day), flags, 0o600)
            try:
                os.write(descriptor, line.encode() + b"\n")
            finally:
                os.close(descriptor)
            self._failing = False
        except OSError as error:
            if not self._failing:
                _to_terminal(
                    f"Cannot write logs to {self._folder}: {error.strerror}. "
                    "Requests are still served; free some space, or set LOG_DIR."
                )
            self._failing = True

    def _path(self, day: date) -> Path:
        return self._folder / f"geminibridge-{day.isoformat()}.jsonl"

    def _expire(self, today: date) -> None:
        """Goes by the number of files, not their age, so that a wrong clock cannot delete all."""
        earlier = [path for path in log_files(self._folder) if path < self._path(today)]
        for path in earlier[: -self._retention_days]:
            with suppress(OSError):  # Windows cannot delete one that is open; tomorrow will do
                path.unlink()


def _without_exception_text(_: WrappedLogger, __: str, event: EventDict) -> EventDict:
    """Keeps only an exception's type and frames, since its message can hold a prompt or a key."""
    error = event.pop("exc_info", None)
    if isinstance(error, BaseException):
        event["exception_type"] = type(error).__name__
        event["frames"] = [
            f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno}"
            for frame in traceback.extract_tb(error.__traceback__)
        ]
    return event


class _LibraryHandler(logging.Handler):
    """Logs where a library's message came from, but not its text, which can hold a URL or body."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        where = f"{record.name} {record.filename}:{record.lineno}"
        if record.created < self._quiet_until.get(where, 0):
            return  # one in a loop would flood the log
        self._quiet_until[where] = record.created + 60
        structlog.get_logger().warning(
            "library_warning",
            where=where,
            exc_info=record.exc_info[1] if record.exc_info else None,
        )


def _to_terminal(line: str) -> None:
    with suppress(OSError):  # a closed pipe must not fail a request
        print(line, file=sys.stderr, flush=True)


def configure_logs(level: str, file: DailyFile | None) -> None:
    readable = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty() and os.name == "posix", sort_keys=False, pad_event_to=0
    )

    def deliver(logger: WrappedLogger, method: str, event: EventDict) -> NoReturn:
        now = datetime.now(UTC)
        if file:
            stamp = now.isoformat(timespec="milliseconds")
            file.write(json.dumps({"timestamp": stamp, **event}, default=str), now.date())
        shown = {key: value for key, value in event.items() if value is not None}
        _to_terminal(readable(logger, method, {"timestamp": f"{now.astimezone():%X}", **shown}))
        raise structlog.DropEvent

    structlog.configure(
        processors=[structlog.processors.add_log_level, _without_exception_text, deliver],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level]),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)
