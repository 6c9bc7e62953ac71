"""The one account of money. Caps, reports, metrics and the status page all read it.

1. Every send to an upstream is an attempt. It is booked at an estimate before it leaves, and
   settled when it ends.
2. Before each attempt, the caller's token and caps are read afresh.
3. What has been spent is never forgotten, and what was never sent is never charged.
4. What has been paid for is not thrown away.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from geminibridge.core.events import Usage
from geminibridge.core.records import Attempt, Caller, Record

OWNER = ""  # the client id of the owner's token and the URL key
Account = tuple[str, str, str]  # a day, and then a provider and model, or a client and its id


class Totals(NamedTuple):
    """One day's figures for one model or one client."""

    requests: int = 0
    failed: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost_usd: float | None = None  # from the upstreams' counts; None if no cost is known
    unpriced: int = 0
    uncounted: int = 0
    charged_usd: float = 0  # `cost_usd`, and the estimates for what was not counted

    def plus(self, other: "Totals", sign: int = 1) -> "Totals":
        pairs = zip(self, other, strict=True)
        return Totals._make(a if b is None else (a or 0) + sign * b for a, b in pairs)


@dataclass
class Books:
    """Daily totals, kept twice over: by model and by client. Both add up to the same."""

    by_model: dict[Account, Totals] = field(default_factory=dict)
    by_client: dict[Account, Totals] = field(default_factory=dict)

    def add(self, other: "Books", sign: int = 1) -> None:
        for ours, theirs in ((self.by_model, other.by_model), (self.by_client, other.by_client)):
            for account, totals in theirs.items():
                ours[account] = ours.get(account, Totals()).plus(totals, sign)

    def spent(self, start: date, end: date, client_id: str | None = None) -> float:
        """Returns what one client, or all, was charged from `start` up to but not on `end`."""
        first, beyond = str(start), str(end)
        return sum(
            totals.charged_usd
            for (day, _, owner), totals in self.by_client.items()
            if first <= day < beyond and client_id in (None, owner)
        )


class Ledger:
    """Keeps the books in memory. `observers` are told of each attempt once it is settled."""

    def __init__(self) -> None:
        self.books = Books()
        self.by_secret: dict[str | None, Totals] = {}  # since the start; it is not stored
        self.observers: list[Callable[[Caller, Attempt], None]] = []
        self.warning: str | None = None  # why the books may be incomplete, or may not last
        self._estimates: dict[str, Totals] = {}  # of the attempts that are running

    def book(self, caller: Caller, attempt: Attempt) -> None:
        """Enters an attempt that is about to be sent, at its estimate."""
        estimate = self._estimates[attempt.id] = _totals_of(attempt)
        self._count(caller, attempt, estimate)

    def settle(self, caller: Caller, attempt: Attempt) -> None:
        """Replaces a booking by what the attempt came to, which is nothing if it never left."""
        if (estimate := self._estimates.pop(attempt.id, None)) is None:
            return
        self._count(caller, attempt, _totals_of(attempt).plus(estimate, -1))
        for observe in self.observers:
            observe(caller, attempt)

    def count_request(self, record: Record) -> None:
        """Counts a generation that has ended, for the model that was asked last."""
        totals = Totals(requests=1, failed=int(record.outcome != "ok"))
        self._count(record.caller, record, totals)

    async def saved(self) -> None:
        """Returns when all that has been entered would outlast a kill."""

    def _count(self, caller: Caller, subject: Attempt | Record, totals: Totals) -> None:
        if secret := caller.secret_id:
            self.by_secret[secret] = self.by_secret.get(secret, Totals()).plus(totals)
        self._enter(_entry(caller, subject, totals), caller, subject)

    def _enter(self, change: Books, caller: Caller, subject: Attempt | Record) -> None:
        self.books.add(change)


def dollars(usd: float) -> str:
    """Formats money, with two to four decimals. The status page follows the same rule."""
    text = f"${max(usd, 0):,.4f}"
    return text[:-2] + text[-2:].rstrip("0")


def _entry(caller: Caller, subject: Attempt | Record, totals: Totals) -> Books:
    day = str(subject.day)
    return Books(
        {(day, subject.provider, subject.model): totals},
        {(day, caller.client, caller.client_id or OWNER): totals},
    )


def _totals_of(attempt: Attempt) -> Totals:
    usage = attempt.usage or Usage()
    return Totals(
        input_tokens=usage.input,
        output_tokens=usage.output,
        cost_usd=attempt.cost,
        unpriced=int(usage.total > 0 and attempt.cost is None),
        uncounted=int(attempt.usage is None),
        charged_usd=attempt.charge,
    )
