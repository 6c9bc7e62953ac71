"""How generations wait for a model's quota or overload to pass."""

import asyncio
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from geminibridge.core.clock import now
from geminibridge.core.errors import BridgeError, Overloaded
from geminibridge.core.keys import Key, is_temporary_quota
from geminibridge.core.learned import Scope
from geminibridge.core.records import GenerationRecord
from geminibridge.engine.circuit_breaker import PAUSES, CircuitBreaker
from geminibridge.engine.fallbacks import Failure
from geminibridge.engine.queue import HeldSlot
from geminibridge.engine.retry_budget import RetryBudget
from geminibridge.policy.targets import Target

_POLL_SECONDS = 0.1  # since a key may be added, or another request answered, meanwhile
# Between the requests that go when a quota passes, so that the next refusal stops the rest.
_QUOTA_PACING_SECONDS = 0.25


@dataclass(eq=False)
class _Ticket:
    rank: tuple[int, float]  # the lowest goes first
    seconds_until_ready: Callable[[], float]


class WaitQueue:
    """The generations that wait for one model. Of those that are ready, the first in rank goes.

    No request joins it unless something holds that request back, and none waits behind one that is
    not ready.
    """

    def __init__(self) -> None:
        self._tickets: list[_Ticket] = []
        self.paced_until = 0.0

    @property
    def is_empty(self) -> bool:
        return not self._tickets

    async def wait(self, rank: tuple[int, float], seconds_until_ready: Callable[[], float]) -> None:
        ticket = _Ticket(rank, seconds_until_ready)
        insort(self._tickets, ticket, key=lambda ticket: ticket.rank)
        try:
            await asyncio.sleep(_POLL_SECONDS)  # or a stated delay of 0 would make a busy loop
            while not self._is_turn_of(ticket):
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            self._tickets.remove(ticket)

    def _is_turn_of(self, ticket: _Ticket) -> bool:
        if ticket.seconds_until_ready() > 0:
            return False
        ahead = self._tickets[: self._tickets.index(ticket)]
        return all(other.seconds_until_ready() > 0 for other in ahead)


WaitQueues = dict[tuple[str, str], WaitQueue]  # by upstream and model


class Waiter:
    """One generation's allowance of waiting. `request` is its scope, without a model.

    A later choice of a request waits behind the earlier ones, so it gets their allowances too.
    """

    def __init__(
        self,
        seconds: float,
        queues: WaitQueues,
        record: GenerationRecord,
        request: Scope,
        required_key: Key | None,
        earlier_choices: int,
    ) -> None:
        self.can_wait = seconds > 0
        self._allowance = seconds
        self._seconds_left = seconds * (earlier_choices + 1)
        self._queues = queues
        self._record = record
        self._request = request
        self._required_key = required_key
        self._arrived = now()
        self._sent_at = now()
        self._overloads = 0  # of its own sends, but for the breaker's probes
        self._is_probe = False
        self._has_had_turn = False

    def raise_if_held(self, target: Target) -> None:
        """Raises if the target's circuit breaker holds this request back."""
        if self.can_wait and not self._has_had_turn and self._breaker(target).holds_new_requests:
            error = Overloaded(
                f"{target.model} is overloaded, and has refused this client's last requests.",
                retry_after=self._breaker(target).seconds_until_turn(),
            )
            error.is_from_the_upstream = False
            raise error

    def on_send(self) -> None:
        self._sent_at = now()

    def on_admitted(self, target: Target) -> None:
        """Ends an overload's pause for everyone, since the model has shown output."""
        self._breaker(target).close()

    def on_answer(self, target: Target) -> None:
        self.on_admitted(target)
        RetryBudget(target.learned, target.model).add_answer()

    def reset_allowance(self) -> None:
        """Starts the allowance again, for a job that has finished one send of several."""
        self._seconds_left = max(self._seconds_left, self._allowance)
        self._overloads = 0
        self._is_probe = False

    async def wait_out(self, failures: Sequence[Failure], slot: HeldSlot) -> bool:
        """Waits for the failure that passes soonest. It returns False if none passes in time."""
        passing = [failure for failure in failures if may_pass(failure.error)]
        if not (self.can_wait and passing):
            return False
        target, error = min(passing, key=lambda failure: _stated_delay(failure.error))
        is_overload = isinstance(error, Overloaded)
        if isinstance(error, Overloaded) and error.is_from_the_upstream:
            self._note_overload(target)
        has_time = _stated_delay(error) <= self._seconds_left and self._seconds_left > 0
        if not has_time or self._overloads > len(PAUSES):
            return False
        try:
            async with slot.released():
                await self._wait_within_allowance(target, is_overload=is_overload)
        except TimeoutError:
            return False
        self._has_had_turn = True
        return True

    def _note_overload(self, target: Target) -> None:
        is_first = not self._has_had_turn
        self._breaker(target).on_overload(self._sent_at, self._allowance, is_first=is_first)
        if not self._is_probe:
            self._overloads += 1

    async def _wait_within_allowance(self, target: Target, *, is_overload: bool) -> None:
        began = now()
        state = "overloaded" if is_overload else "over its quota"
        self._record.waiting_for = f"{target.model} is {state}"
        name = (target.upstream.name, target.model)
        queue = self._queues.setdefault(name, WaitQueue())
        self._is_probe = False
        try:
            async with asyncio.timeout(self._seconds_left + _POLL_SECONDS):
                if is_overload:
                    await self._wait_for_breaker(target, queue)
                else:
                    await self._wait_for_quota(target, queue)
        finally:
            self._seconds_left -= now() - began
            self._record.waited += now() - began
            self._record.waiting_for = None
            if queue.is_empty:
                del self._queues[name]

    async def _wait_for_breaker(self, target: Target, queue: WaitQueue) -> None:
        """The least tried request probes, since the upstream may be refusing only the others."""
        breaker = self._breaker(target)
        # It keeps pauses of its own, for when the upstream answers every request but this one.
        earliest = now() + PAUSES[max(self._overloads - 1, 0)] * self._allowance
        rank = (breaker.refusals_of_client + len(self._record.attempts), now())
        await queue.wait(rank, lambda: max(breaker.seconds_until_turn(), earliest - now()))
        self._is_probe = breaker.take_turn()

    async def _wait_for_quota(self, target: Target, queue: WaitQueue) -> None:
        """The oldest request goes first, so that none is starved of a scarce quota."""
        ring = target.upstream.provider.ring
        request = target.scope_of(self._request)

        def seconds_until_ready() -> float:
            until_usable = ring.seconds_until_usable(request, self._required_key)
            return max(until_usable, queue.paced_until - now())

        await queue.wait((0, self._arrived), seconds_until_ready)
        queue.paced_until = now() + _QUOTA_PACING_SECONDS

    def _breaker(self, target: Target) -> CircuitBreaker:
        return CircuitBreaker(target.learned, target.scope_of(self._request))


def may_pass(error: BridgeError) -> bool:
    """Says whether waiting can mend a failure."""
    return isinstance(error, Overloaded) or is_temporary_quota(error)


def _stated_delay(error: BridgeError) -> float:
    """Returns the seconds until a quota passes. For an overload, the breaker decides."""
    return 0 if isinstance(error, Overloaded) else error.retry_after or 0
