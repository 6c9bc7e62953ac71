"""The event loop's clock, and cleanup that a cancellation cannot cut short."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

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


class Deadline:
    """An `asyncio.timeout` that allows for a process that was asleep.

    A timer that fires far too late gives a few more seconds, to read what arrived meanwhile.
    """

    def __init__(self, when: float | None) -> None:
        self._when = when
        self._timeout = asyncio.timeout(None)
        self._timer: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> None:
        await self._timeout.__aenter__()
        self._arm()

    async def __aexit__(self, *raised: Any) -> None:
        if self._timer:
            self._timer.cancel()
        await self._timeout.__aexit__(*raised)

    def postpone(self, when: float) -> None:
        self._when = when  # the timer finds out when it fires

    def _arm(self) -> None:
        if self._when is not None:
            due = max(self._when, now())
            self._timer = asyncio.get_running_loop().call_at(due, self._fire, due)

    def _fire(self, due: float) -> None:
        assert self._when is not None
        if now() - due > _FAR_TOO_LATE:
            self._when = max(self._when, now() + _AFTER_WAKING)
        if self._when > due:
            self._arm()
        else:
            self._timeout.reschedule(now())
