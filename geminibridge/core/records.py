"""The account of a generation and its attempts, for logs, metrics and the usage file.

Only the engine writes these records. They never hold a conversation's text.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date

from geminibridge.core.caller import Caller
from geminibridge.core.events import Usage, new_id
from geminibridge.core.keys import Key


@dataclass(frozen=True, slots=True)
class Detour:
    """A provider that cannot serve has another route to the same upstream carry its requests."""

    upstream: str  # the name of the one that cannot serve
    provider: str  # the name of the route that stands in
    cause: str  # holds no secret and no path
    advice: str  # for the owner alone. It is empty if the cause passes by itself

    def describe(self) -> str:
        return f"The direct route answers, because {self.cause}."


@dataclass(slots=True)
class AttemptRecord:
    """One send to one model with one key: the unit that an upstream bills."""

    provider: str
    model: str
    key: Key
    usage: Usage | None = None  # None: the upstream gave no counts, and may bill all the same
    outcome: str = "running"  # then "ok", "cancelled" or an error's code
    cause: str | None = None  # of a failure, in words that are safe to log
    cost: float | None = None  # None: the model has no price, or the counts are unknown
    charge: float = 0  # what it counts for against a cap: the cost, or else an estimate
    is_sent: bool = False
    detour: Detour | None = None
    is_outage: bool = False  # it failed as any request of its kind would have
    is_chat: bool = False  # it went to a chat model
    traits: frozenset[str] = frozenset()  # of the request as it was sent, which may lack its search
    id: str = field(default_factory=lambda: new_id(""))
    time: float = 0  # when it was booked
    day: date = date.min  # the local day then, which stands even if the time zone changes

    @property
    def upstream(self) -> str:
        """The name of the target's provider, also where another stood in for it."""
        return self.detour.upstream if self.detour else self.provider

    def start(self, moment: float) -> None:
        self.time = moment
        self.day = date.fromtimestamp(moment)  # noqa: DTZ012


@dataclass(slots=True)
class GenerationRecord:
    """One generation, from the queue to its end."""

    caller: Caller
    alias: str
    provider: str  # with `model`: the first choice, and later whichever was tried last
    model: str
    streamed: bool
    is_agent_request: bool = False
    time: float = field(default_factory=time.time)
    attempts: list[AttemptRecord] = field(default_factory=list)
    outcome: str = "cancelled"  # or "ok", or an error's code
    # Seconds since the request arrived:
    queue_wait: float | None = None
    first_output: float | None = None
    duration: float | None = None
    waited: float = 0  # seconds, for an upstream's quota or overload to pass
    waiting_for: str | None = None  # why, while it does
    passed_over: str | None = None  # why the first choice did not answer, if a fallback was tried
    detour: Detour | None = None  # of the latest attempt that was sent
    finish_reason: str | None = None
    is_abandoned: bool = False  # its caller has left, so no other attempt is made

    @property
    def day(self) -> date:
        return date.fromtimestamp(self.time)  # noqa: DTZ012

    @property
    def usage(self) -> Usage | None:
        """The sum of the known counts. None if all that may have been billed is unknown."""
        known = [attempt.usage for attempt in self.attempts if attempt.usage]
        usage = sum(known, Usage())
        return usage if usage.total or len(known) == len(self.attempts) else None

    @property
    def charge(self) -> float:
        return sum(attempt.charge for attempt in self.attempts)

    @property
    def cost(self) -> float | None:
        return known_cost(self.attempts)


def known_cost(records: Iterable[AttemptRecord | GenerationRecord]) -> float | None:
    """Returns the sum of the costs that are known, or None if none is."""
    costs = [record.cost for record in records if record.cost is not None]
    return sum(costs) if costs else None


def milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1000)
