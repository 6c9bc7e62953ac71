"""The event loop's clock, and cleanup that a cancellation cannot cut short."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

T = TypeVar("T")
_FAR_TOO_LATE, _AFTER_WAKING = 1, 3  # seconds
_LARGE_BYTES = 256 * 1024
_FOR_LARGE_WORK = ThreadPoolExecutor(1)


def now() -> float:
    """Returns the time on the clock that timeouts go by, so that a test can move both together."""
    return asyncio.get_running_loop().time()


async def uninterrupted(work: Awaitable[T]) -> T:
    """Finishes `work`, which must be bounded in time, and only then honours a cancellation."""
    task = asyncio.ensure_future(work)
    cancellation: asyncio.CancelledError | None = None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation is not None:
        if not task.cancelled():
            task.exception()  # marks it as seen; the cancellation matters more
        raise cancellation
    return task.result()


async def in_thread_if_large(size: int, work: Callable[[], T]) -> T:
    """Runs `work`, in a thread if `size` is large.

    One thread does it all: with several, the event loop would seldom get its turn.
    """
    if size < _LARGE_BYTES:
        return work()
    return await asyncio.get_running_loop().run_in_executor(_FOR_LARGE_WORK, work)


class Pacer:
    """Lets other requests run during a long loop.

    Awaiting what is ready does not do that, so a burst of input would hold up all of them.
    """

    def __init__(self, steps_in_a_row: int = 16) -> None:
        self._steps_in_a_row = steps_in_a_row
        self._steps = 0

    async def step(self) -> None:
        self._steps += 1
        if self._steps % self._steps_in_a_row == 0:
            await asyncio.sleep(0)

    async def over(self, items: Iterable[T]) -> AsyncIterator[T]:
        for item in items:
            yield item
            await self.step()


@asynccontextmanager
async def time_limit(seconds: float | None, since: Callable[[], float]) -> AsyncIterator[None]:
    """An `asyncio.timeout` whose start may move on, and which allows for a process that slept.

    A timer that fires far too late gives a few more seconds, to read what arrived meanwhile.
    """
    if not seconds:
        yield
        return

    async with asyncio.timeout(None) as timeout:
        alarm = _Alarm(timeout, lambda: since() + seconds)
        try:
            yield
        finally:
            alarm.timer.cancel()


class _Alarm:
    """Ends a timeout. A closure would refer to itself, and so keep its request in memory."""

    def __init__(self, timeout: asyncio.Timeout, due: Callable[[], float]) -> None:
        self._timeout = timeout
        self._due = due
        first = max(due(), now())
        self.timer = asyncio.get_running_loop().call_at(first, self._check, first)

    def _check(self, planned: float) -> None:
        due = max(self._due(), now() + _AFTER_WAKING * (now() - planned > _FAR_TOO_LATE))
        if due > now():
            self.timer = asyncio.get_running_loop().call_at(due, self._check, due)
        else:
            self._timeout.reschedule(due)
