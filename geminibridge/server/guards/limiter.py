"""A sliding-window rate limiter, with a bound on how many peers it remembers."""

import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass

MAX_PEERS = 1024


@dataclass(frozen=True)
class Allowance:
    limit: int
    remaining: int
    retry_after: float | None  # set when the request is refused


class SlidingWindow:
    def __init__(
        self, limit: int, seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.limit = limit
        self.seconds = seconds
        self._clock = clock
        self._peers: OrderedDict[str, deque[float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._peers)

    def spend(self, peer: str) -> Allowance:
        now = self._clock()
        times = self._peers.setdefault(peer, deque())
        self._peers.move_to_end(peer)
        if len(self._peers) > MAX_PEERS:
            self._peers.popitem(last=False)
        while times and times[0] <= now - self.seconds:
            times.popleft()
        if len(times) >= self.limit:  # a refusal is not counted, or a retrying client would starve
            return Allowance(self.limit, 0, times[-self.limit] + self.seconds - now)
        times.append(now)
        return Allowance(self.limit, self.limit - len(times), None)
