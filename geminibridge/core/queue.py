"""The first-in, first-out queue for generation slots."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from geminibridge.core.errors import QueueTimedOut
from geminibridge.core.tasks import now

Slot = AbstractAsyncContextManager[None]  # entering it joins the line


class SlotQueue:
    """Hands out a fixed number of slots.

    A slot is held from admission to the generation's end, through all of its attempts.
    """

    def __init__(self, slots: int, timeout: float) -> None:
        self._slots = slots
        self._timeout = timeout
        self._bulk_share = asyncio.Semaphore(max(slots // 2, 1))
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

    def slots_for_choices(self, count: int, later_timeout: float) -> list[Slot]:
        """Returns a slot for each choice of one request.

        Choices leave a slot for other callers, and join the line only as their siblings end.

        Only the first has the queue's timeout: after it, giving up would waste paid answers.
        """
        if count == 1:
            return [self.slot()]
        share = asyncio.Semaphore(max(self._slots - 1, 1))
        return [self._within(share, later_timeout if index else None) for index in range(count)]

    def bulk_slot(self, timeout: float) -> Slot:
        """Returns a slot for an embedding job.

        Bulk work gets at most half of the slots, and waits outside the line for those.
        """
        return self._within(self._bulk_share, timeout)

    @asynccontextmanager
    async def _within(self, share: asyncio.Semaphore, timeout: float | None) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(timeout):
                await share.acquire()
        except TimeoutError:
            raise _timed_out(timeout or 0) from None
        try:
            async with self.slot(timeout):
                yield
        finally:
            share.release()

    @asynccontextmanager
    async def slot(self, timeout: float | None = None) -> AsyncIterator[None]:
        arrived = now()
        if self._active < self._slots:
            self._active += 1
        else:
            await self._wait_for_handover(timeout or self._timeout)
        self._admitted += 1
        self._total_wait += now() - arrived
        try:
            yield
        finally:
            self._processed += 1
            self._release()

    async def _wait_for_handover(self, timeout: float) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            async with asyncio.timeout(timeout):
                await asyncio.shield(waiter)
        except BaseException as error:
            if waiter.done():
                self._release()  # the slot arrived in the instant that we gave up
            else:
                self._waiters.remove(waiter)
            if isinstance(error, TimeoutError):
                raise _timed_out(timeout) from None
            raise

    def _release(self) -> None:
        # The slot passes straight to the next waiter, so that no newcomer can jump the line.
        if self._waiters:
            self._waiters.popleft().set_result(None)
        else:
            self._active -= 1


def _timed_out(seconds: float) -> QueueTimedOut:
    return QueueTimedOut(
        f"No slot came free within {seconds:g} seconds. "
        "Raise QUEUE_TIMEOUT or MAX_CONCURRENT_REQUESTS."
    )
