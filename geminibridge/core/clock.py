"""The event loop's clock, and time limits on it."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

_OVERSLEPT_SECONDS = 1  # a timer this late means that the process was suspended
_GRACE_SECONDS = 3


def now() -> float:
    """Returns the time on the clock that timeouts go by, so that a test can move both together."""
    return asyncio.get_running_loop().time()


def local_time(seconds_from_now: float) -> str:
    """Rounds up to the minute, since an end must not be shown as earlier than it is."""
    moment = time.time() + seconds_from_now - 2  # a delay until midnight may be a little over
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(math.ceil(moment / 60) * 60))


@asynccontextmanager
async def time_limit(seconds: float | None, since: Callable[[], float]) -> AsyncIterator[None]:
    """An `asyncio.timeout` whose start may move on, and which allows for a process that slept.

    The limit is `seconds` after the time that `since` returns, or there is none without `seconds`.
    A timer that fires far too late gives a few more seconds, to read what arrived meanwhile.
    """
    if not seconds:
        yield
        return

    async with asyncio.timeout(None) as timeout:
        alarm = _Alarm(timeout, lambda: since() + seconds)
        try:
            yield
        finally:
            alarm.timer.cancel()


class _Alarm:
    """Ends a timeout. A closure would refer to itself, and so keep its request in memory."""

    def __init__(self, timeout: asyncio.Timeout, deadline: Callable[[], float]) -> None:
        self._timeout = timeout
        self._deadline = deadline
        self._check_at(max(deadline(), now()))

    def _check_at(self, moment: float) -> None:
        self.timer = asyncio.get_running_loop().call_at(moment, self._check, moment)

    def _check(self, planned_for: float) -> None:
        """Ends the timeout, unless its deadline has moved on or the process has just woken."""
        deadline = self._deadline()
        if now() - planned_for > _OVERSLEPT_SECONDS:
            deadline = max(deadline, now() + _GRACE_SECONDS)
        if deadline > now():
            self._check_at(deadline)
        else:
            self._timeout.reschedule(now())
