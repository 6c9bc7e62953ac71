"""The queue for generation slots. Clients take turns, and each one's requests stay in order."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from enum import Enum, auto

from geminibridge.core.clock import now
from geminibridge.core.errors import QueueTimedOut
from geminibridge.policy.deadlines import Deadlines

ClientId = str | None
_RETURNING = ""  # stands for those who gave up their slot, and so come before any client


class SlotKind(Enum):
    INTERACTIVE = auto()
    BULK = auto()  # such work gets only a share of the slots
    FLEX = auto()  # the upstream may queue it for minutes, so it has a share of its own
    NONE = auto()  # a call, which does not queue


class FairSemaphore:
    """A semaphore that serves each client in turn, and each client's waiters in order."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.held = 0
        self._waiters: dict[ClientId, deque[asyncio.Future[None]]] = {}  # next client first

    @property
    def waiting(self) -> int:
        return sum(map(len, self._waiters.values()))

    async def acquire(self, client: ClientId = None) -> None:
        """Takes a permit, and waits for the client's turn if none is free."""
        if self.held < self.size:
            self.held += 1
            return
        waiter = asyncio.get_running_loop().create_future()
        client_waiters = self._waiters.setdefault(client, deque())
        client_waiters.append(waiter)
        try:
            await asyncio.shield(waiter)
        except BaseException:
            if waiter.done():
                self.release()  # its turn came in the instant that it gave up
            else:
                client_waiters.remove(waiter)
                if not client_waiters:
                    del self._waiters[client]
            raise

    def release(self) -> None:
        """Hands the permit straight to the next waiter, so that no newcomer can take it first."""
        if not self._waiters:
            self.held -= 1
            return
        client = self._next_client()
        client_waiters = self._waiters.pop(client)
        client_waiters.popleft().set_result(None)
        if client_waiters:
            self._waiters[client] = client_waiters  # behind every other client

    def _next_client(self) -> ClientId:
        if _RETURNING in self._waiters:
            return _RETURNING
        return next(iter(self._waiters))


class HeldSlot:
    """A generation's place: a slot, after any share of the slots that it must stay within."""

    def __init__(self, client: ClientId, released: set["HeldSlot"]) -> None:
        self._client = client
        self._released = released
        self.seconds_given_up = 0.0
        self._required: list[FairSemaphore] = []
        self._held: list[FairSemaphore] = []

    async def take(self, semaphore: FairSemaphore, timeout: float | None, setting: str) -> None:
        """Acquires a semaphore as a part of this place, or raises after `setting`'s `timeout`."""
        must_wait = semaphore.held == semaphore.size
        try:
            async with asyncio.timeout(timeout if must_wait else None):
                await semaphore.acquire(self._client)
        except TimeoutError:
            raise QueueTimedOut(
                f"No slot came free within {timeout:g} seconds. "
                f"Try again, or raise {setting} or MAX_CONCURRENT_REQUESTS."
            ) from None
        self._required.append(semaphore)
        self._held.append(semaphore)

    @asynccontextmanager
    async def released(self) -> AsyncIterator[None]:
        """Lets others use the place meanwhile. The generation counts as queued until it is back."""
        self.release()
        self._released.add(self)
        given_up_at = now()
        try:
            try:
                yield
            finally:
                self._released.remove(self)
            for semaphore in self._required:
                await semaphore.acquire(_RETURNING)
                self._held.append(semaphore)
        finally:
            self.seconds_given_up += now() - given_up_at

    def release(self) -> None:
        while self._held:
            self._held.pop().release()


Slot = AbstractAsyncContextManager[HeldSlot]  # entering it joins the queue


def no_slot() -> Slot:
    """Returns a place that holds nothing, for a job that need not queue."""
    return nullcontext(HeldSlot(None, set()))


class SlotQueue:
    """Hands out a fixed number of slots, and keeps the figures for /health."""

    def __init__(self, slots: int, timeout: float) -> None:
        self._slots = FairSemaphore(slots)
        self._timeout = timeout
        self._shares = {
            SlotKind.BULK: FairSemaphore(max(slots // 2, 1)),
            SlotKind.FLEX: FairSemaphore((slots + 1) // 2),
        }
        self._released: set[HeldSlot] = set()  # of generations that wait for an upstream
        self._admitted = 0
        self._processed = 0
        self._total_wait = 0.0

    @property
    def waiting_for_upstream(self) -> int:
        """How many generations have given up their slot, to wait for an upstream or for a cap."""
        return len(self._released)

    def stats(self) -> dict[str, int]:
        return {
            "active_requests": self._slots.held,
            "queued_requests": self._slots.waiting + len(self._released),
            "total_processed": self._processed,
            "average_wait_time_ms": round(1000 * self._total_wait / max(self._admitted, 1)),
            "max_concurrent": self._slots.size,
        }

    def slots(
        self, kind: SlotKind, client: ClientId, count: int, deadlines: Deadlines
    ) -> list[Slot]:
        """Returns a slot for each choice of one request.

        Bulk work and flex work each get about half of the slots at most. Choices leave one for
        other callers, and join the queue only as their siblings end. The queue's timeout is for the
        first choice of a person who waits. Any other may wait for its total time: giving up would
        waste an unattended run, or answers that are paid for.
        """
        if kind is SlotKind.NONE:
            return [no_slot() for _ in range(count)]
        shares = [self._shares[kind]] if kind in self._shares else []
        if count > 1:
            at_once = shares[0].size if shares else max(self._slots.size - 1, 1)
            shares.insert(0, FairSemaphore(at_once))
        first_timeout = deadlines.total if deadlines.is_unattended else None
        return [
            self.slot(client, first_timeout if choice == 0 else deadlines.total, shares)
            for choice in range(count)
        ]

    @asynccontextmanager
    async def slot(
        self,
        client: ClientId = None,
        timeout: float | None = None,
        shares: Sequence[FairSemaphore] = (),
    ) -> AsyncIterator[HeldSlot]:
        """Holds a slot while the block runs. It first waits for a part of each of `shares`."""
        held = HeldSlot(client, self._released)
        setting = "REQUEST_TIMEOUT" if timeout else "QUEUE_TIMEOUT"
        is_admitted = False
        try:
            for share in shares:
                await held.take(share, timeout, setting)
            arrived_at = now()
            await held.take(self._slots, timeout or self._timeout, setting)
            is_admitted = True
            self._admitted += 1
            self._total_wait += now() - arrived_at
            yield held
        finally:
            if is_admitted:
                self._processed += 1
            self._total_wait += held.seconds_given_up
            held.release()
