"""Keeps long work from holding up the event loop."""

import asyncio
import contextvars
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
_LARGE_BYTES = 256 * 1024
DIGEST_SPEED = 4  # so many bytes are digested in the time that parsing one takes
# One thread does all the large work. With several, the event loop would seldom get its turn.
_WORKER = ThreadPoolExecutor(1)


async def in_thread_if_large(size: int, work: Callable[[], T]) -> T:
    """Runs `work`, in a thread if `size` is large. Either way, it sees the request's context."""
    if size < _LARGE_BYTES:
        return work()
    context = contextvars.copy_context()
    return await asyncio.get_running_loop().run_in_executor(_WORKER, context.run, work)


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
