"""The queue for generation slots. Clients take turns, and each one's requests stay in order."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from geminibridge.core.errors import QueueTimedOut
from geminibridge.core.tasks import now

ClientId = str | None


class FairSemaphore:
    """A semaphore that serves each client in turn, and each client's waiters in order."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.held = 0
        self._waiters: dict[ClientId, deque[asyncio.Future[None]]] = {}  # next client first

    @property
    def waiting(self) -> int:
        return sum(map(len, self._waiters.values()))

    async def acquire(self, client: ClientId = None, *, goes_first: bool = False) -> None:
        if self.held < self.size:
            self.held += 1
            return
        waiter = asyncio.get_running_loop().create_future()
        line = self._waiters.setdefault(client, deque())
        line.insert(0 if goes_first else len(line), waiter)
        try:
            await asyncio.shield(waiter)
        except BaseException:
            if waiter.done():
                self.release()  # its turn came in the instant that it gave up
            else:
                line.remove(waiter)
                if not line:
                    del self._waiters[client]
            raise

    def release(self) -> None:
        """Passes straight to the next waiter, so that no newcomer can jump the line."""
        if not self._waiters:
            self.held -= 1
            return
        client = next(iter(self._waiters))
        line = self._waiters.pop(client)
        line.popleft().set_result(None)
        if line:
            self._waiters[client] = line


class HeldSlot:
    """A slot that a generation has been given."""

    def __init__(self, slots: FairSemaphore, client: ClientId, resting: set["HeldSlot"]) -> None:
        self._slots = slots
        self._client = client
        self._resting = resting
        self._is_held = True

    @asynccontextmanager
    async def given_up(self) -> AsyncIterator[None]:
        """Lets others use the slot meanwhile. The generation counts as queued until it is back."""
        self.release()
        self._resting.add(self)
        try:
            yield
        finally:
            self._resting.remove(self)
        await self._slots.acquire(self._client, goes_first=True)
        self._is_held = True

    def release(self) -> None:
        if self._is_held:
            self._is_held = False
            self._slots.release()


Slot = AbstractAsyncContextManager[HeldSlot]  # entering it joins the line


class SlotQueue:
    """Hands out a fixed number of slots, and keeps the figures for /health."""

    def __init__(self, slots: int, timeout: float) -> None:
        self._slots = FairSemaphore(slots)
        self._timeout = timeout
        self._bulk_share = FairSemaphore(max(slots // 2, 1))
        self._resting: set[HeldSlot] = set()  # of generations that wait for an upstream
        self._admitted = 0
        self._processed = 0
        self._total_wait = 0.0

    @property
    def resting(self) -> int:
        """How many generations are waiting out an upstream's quota or overload."""
        return len(self._resting)

    def figures(self) -> dict[str, int]:
        return {
            "active_requests": self._slots.held,
            "queued_requests": self._slots.waiting + len(self._resting),
            "total_processed": self._processed,
            "average_wait_time_ms": round(1000 * self._total_wait / max(self._admitted, 1)),
            "max_concurrent": self._slots.size,
        }

    def slots_for_choices(self, client: ClientId, count: int, later_timeout: float) -> list[Slot]:
        """Returns a slot for each choice of one request.

        Choices leave a slot for other callers, and join the line only as their siblings end. Only
        the first has the queue's timeout: after it, giving up would waste paid answers.
        """
        if count == 1:
            return [self.slot(client)]
        share = FairSemaphore(max(self._slots.size - 1, 1))
        return [self._within(share, client, later_timeout if at else None) for at in range(count)]

    def bulk_slot(self, client: ClientId, timeout: float) -> Slot:
        """Returns a slot for an embedding job.

        Bulk work gets at most half of the slots, and waits outside the line for those.
        """
        return self._within(self._bulk_share, client, timeout)

    @asynccontextmanager
    async def _within(
        self, share: FairSemaphore, client: ClientId, timeout: float | None
    ) -> AsyncIterator[HeldSlot]:
        await _acquire(share, client, timeout)
        try:
            async with self.slot(client, timeout) as held:
                yield held
        finally:
            share.release()

    @asynccontextmanager
    async def slot(
        self, client: ClientId = None, timeout: float | None = None
    ) -> AsyncIterator[HeldSlot]:
        arrived = now()
        await _acquire(self._slots, client, timeout or self._timeout)
        self._admitted += 1
        self._total_wait += now() - arrived
        held = HeldSlot(self._slots, client, self._resting)
        try:
            yield held
        finally:
            self._processed += 1
            held.release()


async def _acquire(semaphore: FairSemaphore, client: ClientId, timeout: float | None) -> None:
    try:
        async with asyncio.timeout(timeout if semaphore.held == semaphore.size else None):
            await semaphore.acquire(client)
    except TimeoutError:
        raise QueueTimedOut(
            f"No slot came free within {timeout:g} seconds. "
            "Raise QUEUE_TIMEOUT or MAX_CONCURRENT_REQUESTS."
        ) from None
