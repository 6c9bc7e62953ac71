"""The event loop's clock, and cleanup that a cancellation cannot cut short."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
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
