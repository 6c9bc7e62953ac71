"""Waits out an upstream's quota or overload, for a generation whose caller can wait."""

import asyncio
import random
from collections.abc import Sequence

from geminibridge.core.errors import BridgeError, Overloaded, UpstreamRateLimited
from geminibridge.core.keys import Key, is_passing_quota
from geminibridge.core.queue import FairSemaphore, HeldSlot
from geminibridge.core.records import Record
from geminibridge.core.routing import Target
from geminibridge.core.tasks import now

Failure = tuple[Target, BridgeError]
LineName = tuple[str, str, Key | None]  # the upstream, the model, and the key if only one will do
QuotaLines = dict[LineName, FairSemaphore]

_FIRST_BACKOFF, _LONGEST_BACKOFF = 2, 15
_SURELY_ADMITTED = 2  # seconds without a refusal, after which the next in line may try


class Waiter:
    """One generation's allowance of waiting, and its place in a quota's line.

    Only the first in a line asks the upstream. It makes way once it has been admitted, so callers
    neither each knock during a quota nor all rush when it ends.
    """

    def __init__(
        self, seconds: float, lines: QuotaLines, record: Record, only_key: Key | None
    ) -> None:
        self._only_key = only_key
        self.can_wait = seconds > 0
        self.has_backed_off = False
        self._allowance = self._left = seconds
        self._lines = lines
        self._record = record
        self._backoff: float = _FIRST_BACKOFF
        self._line: LineName | None = None  # the one that it is first in
        self._timer: asyncio.TimerHandle | None = None

    def refuse_if_behind(self, target: Target) -> None:
        """Raises if others are in line for the target's quota, and this one could join them."""
        name = self._line_name(target)
        if self.can_wait and name in self._lines and name != self._line:
            seconds = self._seconds_left(target)
            raise UpstreamRateLimited(
                f"{target.model} is over its quota, and earlier requests are waiting for it.",
                cause="earlier requests are waiting for the quota",
                retryable=True,
                retry_after=seconds,
            )

    async def wait_out(self, failures: Sequence[Failure], slot: HeldSlot) -> bool:
        """Waits for the failure that passes soonest. It returns False if time runs out."""
        backoff = self._backoff * random.uniform(0.5, 1)
        delays = [
            (backoff if isinstance(error, Overloaded) else error.retry_after or 0, target, error)
            for target, error in failures
            if isinstance(error, Overloaded) or is_passing_quota(error)
        ]
        if not (self.can_wait and delays):
            return False
        delay, target, error = min(delays, key=lambda each: each[0])
        if delay > self._left or self._left <= 0:
            return False
        is_overloaded, began = isinstance(error, Overloaded), now()
        reason = "is overloaded" if is_overloaded else "is over its quota"
        self._record.waiting_for = f"{target.model} {reason}"
        try:
            async with slot.given_up(), asyncio.timeout(self._left + 0.01):
                if is_overloaded:
                    self.has_backed_off = True
                    self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)
                    await asyncio.sleep(delay)
                else:
                    await self._wait_in_line(target)
        except TimeoutError:
            return False
        finally:
            self._left -= now() - began
            self._record.waited += now() - began
            self._record.waiting_for = None
        return True

    def on_send(self) -> None:
        if self._line:
            self._timer = asyncio.get_running_loop().call_later(_SURELY_ADMITTED, self.make_way)

    def on_failure(self) -> None:
        if self._timer:
            self._timer.cancel()

    def on_progress(self) -> None:
        """Starts the allowance again, for a job that has finished one batch of several."""
        self._left, self._backoff = self._allowance, _FIRST_BACKOFF

    def make_way(self) -> None:
        """Leaves the head of the line. It is synchronous, and safe to repeat."""
        self.on_failure()
        if self._line:
            name, self._line = self._line, None
            self._lines[name].release()
            self._drop_if_empty(name)

    async def _wait_in_line(self, target: Target) -> None:
        if (name := self._line_name(target)) != self._line:
            self.make_way()
            try:
                await self._lines.setdefault(name, FairSemaphore(1)).acquire()
            finally:
                self._drop_if_empty(name)
            self._line = name
        # Never no time at all, or a delay of 0 would be a busy loop.
        await asyncio.sleep(0.05)
        while seconds := self._seconds_left(target):
            await asyncio.sleep(min(seconds + 0.001, 1))  # a key may be added meanwhile

    def _drop_if_empty(self, name: LineName) -> None:
        if not self._lines[name].held:
            del self._lines[name]

    def _line_name(self, target: Target) -> LineName:
        return target.upstream.name, target.model, self._only_key

    def _seconds_left(self, target: Target) -> float:
        return target.upstream.provider.ring.seconds_until_usable(target.model, self._only_key)
