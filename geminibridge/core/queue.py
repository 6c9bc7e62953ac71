"""The first-in, first-out queue for generation slots."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from geminibridge.core.errors import QueueTimedOut


class SlotQueue:
    def __init__(self, slots: int, timeout: float) -> None:
        self._slots = slots
        self._timeout = timeout
        self._waiters: deque[asyncio.Future[None]] = deque()
        self._active = 0
        self._admitted = 0
        self._processed = 0
        self._total_wait = 0.0

    def figures(self) -> dict[str, int]:
        return {
            "active_requests": self._active,
            "queued_requests": len(self._waiters),
            "total_processed": self._processed,
            "average_wait_time_ms": round(1000 * self._total_wait / max(self._admitted, 1)),
            "max_concurrent": self._slots,
        }

    @asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        arrived = time.monotonic()
        if self._active < self._slots:
            self._active += 1
        else:
            await self._wait_for_handover()
        self._admitted += 1
        self._total_wait += time.monotonic() - arrived
        try:
            yield
        finally:
            self._processed += 1
            self._release()

    async def _wait_for_handover(self) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            async with asyncio.timeout(self._timeout):
                await asyncio.shield(waiter)
        except BaseException as error:
            if waiter.done():
                self._release()  # the slot arrived in the instant that we gave up
            else:
                self._waiters.remove(waiter)
            if isinstance(error, TimeoutError):
                raise QueueTimedOut(
                    f"No slot came free within {self._timeout:g} seconds. "
                    "Raise QUEUE_TIMEOUT or MAX_CONCURRENT_REQUESTS."
                ) from None
            raise

    def _release(self) -> None:
        # The slot passes straight to the next waiter, so that no newcomer can jump the line.
        if self._waiters:
            self._waiters.popleft().set_result(None)
        else:
            self._active -= 1
