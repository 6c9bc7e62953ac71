"""Starts a worker in the background, and tries again after a growing pause until one starts."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from geminibridge.core.background import start_supervised
from geminibridge.core.errors import ModelError, SetupError, ShuttingDown
from geminibridge.core.log import log


@dataclass(frozen=True)
class StartFailure:
    """The latest of `count` failed starts in a row."""

    reason: str  # with its fix
    cause: str  # in a few words, with no path
    count: int
    next_try_at: float  # on the monotonic clock

    def as_error(self) -> ModelError:
        # One failed start can be bad luck, and a request's own retries outlast the next.
        return ModelError(self.reason, cause=self.cause, retryable=self.count == 1)


class Starter:
    """Runs one start at a time. `try_start` returns its failure, or None on success."""

    def __init__(
        self, try_start: Callable[[], Awaitable[SetupError | None]], max_pause: float
    ) -> None:
        self._try_start = try_start
        self._max_pause = max_pause
        self._began_at = 0.0
        self._task: asyncio.Task[None] | None = None
        self._try_ended = asyncio.Event()
        self.failure: StartFailure | None = None
        self.is_closed = False

    @property
    def has_begun(self) -> bool:
        return self._task is not None

    @property
    def is_running(self) -> bool:
        return self._task is not None and not self._task.done()

    @property
    def seconds_running(self) -> float:
        return time.monotonic() - self._began_at if self.is_running else 0

    def begin(self) -> None:
        """Begins a start, unless one is under way."""
        if not self.is_running and not self.is_closed:
            self._began_at = time.monotonic()
            self._task = start_supervised("worker_start", self._try_until_ready)

    async def wait(self) -> None:
        """Begins a start and waits for one try to end. During a back-off it returns at once."""
        if self.is_closed:
            raise ShuttingDown
        self.begin()
        is_backing_off = self.failure is not None and time.monotonic() < self.failure.next_try_at
        if not is_backing_off:
            await self._try_ended.wait()

    async def close(self) -> None:
        self.is_closed = True
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._wake_waiters()

    async def _try_until_ready(self) -> None:
        count = 0
        while error := await self._try_start():
            pause = min(0.1 * 5 ** min(count, 6), self._max_pause)
            count += 1
            is_news = self.failure is None or self.failure.cause != error.cause
            write_log = log.error if is_news else log.debug
            write_log("worker_failed_to_start", reason=error.message, next_try_seconds=pause)
            self.failure = StartFailure(error.message, error.cause, count, time.monotonic() + pause)
            self._wake_waiters()
            await asyncio.sleep(pause)
        self.failure = None
        self._wake_waiters()

    def _wake_waiters(self) -> None:
        self._try_ended.set()
        self._try_ended = asyncio.Event()
