"""The ledger: what each attempt cost, summed by day, model, client and launch."""

from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from geminibridge.core.caller import Caller
from geminibridge.core.events import Usage
from geminibridge.core.records import AttemptRecord, GenerationRecord

OWNER = ""  # the client id of the owner's token and the URL key
OWNER_NAME = "(owner)"  # no client can have it
Account = tuple[str, str, str]  # a day, and a provider and model, or a client and an id


class Totals(NamedTuple):
    """One day's figures for one model, one client or one launch."""

    requests: int = 0
    failed: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost_usd: float | None = None  # from the upstreams' counts; None if no cost is known
    unpriced: int = 0
    uncounted: int = 0
    charged_usd: float = 0  # `cost_usd`, and the estimates for what was not counted
    cached_tokens: int = 0  # part of the input
    thinking_tokens: int = 0  # part of the output

    def plus(self, other: "Totals", sign: int = 1) -> "Totals":
        """Adds field by field, or with a `sign` of -1 subtracts. An unknown cost adds nothing."""
        return Totals._make(
            ours if theirs is None else (ours or 0) + sign * theirs
            for ours, theirs in zip(self, other, strict=True)
        )


@dataclass
class UsageTotals:
    """Daily totals, by model and by client, which add up to the same. Launches are a part."""

    by_model: dict[Account, Totals] = field(default_factory=dict)
    by_client: dict[Account, Totals] = field(default_factory=dict)
    by_launch: dict[Account, Totals] = field(default_factory=dict)

    @property
    def tables(self) -> tuple[dict[Account, Totals], ...]:
        return self.by_model, self.by_client, self.by_launch

    def of_launch(self, launch_id: str) -> Totals:
        """Sums one launch's totals over all its days."""
        total = Totals()
        for (_, _, account_id), totals in self.by_launch.items():
            if account_id == launch_id:
                total = total.plus(totals)
        return total

    def add(self, other: "UsageTotals", sign: int = 1) -> None:
        for ours, theirs in zip(self.tables, other.tables, strict=True):
            for account, totals in theirs.items():
                ours[account] = ours.get(account, Totals()).plus(totals, sign)

    def between(self, start: date, end: date, client_id: str | None = None) -> list[Totals]:
        """Lists the totals of one client, or of all, from `start` up to but not on `end`."""
        start_day = str(start)
        end_day = str(end)
        return [
            totals
            for (day, _, account_id), totals in self.by_client.items()
            if start_day <= day < end_day and client_id in (None, account_id)
        ]

    def spent(self, start: date, end: date, client_id: str | None = None) -> float:
        """Returns the USD charged to one client, or to all, from `start` to before `end`."""
        return sum(totals.charged_usd for totals in self.between(start, end, client_id))


@dataclass(frozen=True)
class _Booking:
    """A running attempt, and the estimate that it is booked at."""

    caller: Caller
    attempt: AttemptRecord
    estimate: Totals


class Ledger:
    """Keeps the usage totals in memory."""

    def __init__(self) -> None:
        self.usage_totals = UsageTotals()
        self.warning: str | None = None  # why the totals may be incomplete, or may not last
        self.is_known = True  # False while earlier spending cannot be read
        self._bookings: dict[str, _Booking] = {}  # by the attempt's id

    def book(self, caller: Caller, attempt: AttemptRecord) -> None:
        """Enters an attempt that is about to be sent, at its estimate."""
        estimate = _totals_of(attempt)
        self._bookings[attempt.id] = _Booking(caller, attempt, estimate)
        self._enter(caller, attempt, estimate)

    def settle(self, caller: Caller, attempt: AttemptRecord) -> bool:
        """Replaces a booking by what the attempt came to, and says whether there was one."""
        booking = self._bookings.pop(attempt.id, None)
        if booking is None:
            return False
        correction = _totals_of(attempt).plus(booking.estimate, sign=-1)
        self._enter(caller, attempt, correction)
        return True

    def held(self) -> UsageTotals:
        """Returns the part of the totals that running attempts hold, and may yet give back."""
        held = UsageTotals()
        for booking in self._bookings.values():
            held.add(entry_for(booking.caller, booking.attempt, booking.estimate))
        return held

    def count_request(self, record: GenerationRecord) -> None:
        """Counts a generation that has ended, for the model that was asked last."""
        totals = Totals(requests=1, failed=int(record.outcome != "ok"))
        self._enter(record.caller, record, totals)

    async def flush(self) -> None:
        """Waits briefly for the entries to reach the disk. This ledger has none to wait for."""

    def _enter(
        self, caller: Caller, subject: AttemptRecord | GenerationRecord, totals: Totals
    ) -> None:
        self.usage_totals.add(entry_for(caller, subject, totals))


def payer_name(client: str, client_id: str) -> str:
    """With the owner's token, the client's name is only what a header claimed."""
    return OWNER_NAME if client_id == OWNER else client


def dollars(usd: float) -> str:
    """Formats money, with two to four decimals. The status page follows the same rule."""
    text = f"${max(usd, 0):,.4f}"
    return text[:-2] + text[-2:].rstrip("0")


def entry_for(
    caller: Caller, subject: AttemptRecord | GenerationRecord, totals: Totals
) -> UsageTotals:
    """Files `totals` under the subject's day and model, the caller, and any launch."""
    day = str(subject.day)
    entry = UsageTotals(
        by_model={(day, subject.provider, subject.model): totals},
        by_client={(day, caller.client, caller.client_id or OWNER): totals},
    )
    if caller.launch:
        entry.by_launch[day, caller.client, caller.launch.id] = totals
    return entry


def _totals_of(attempt: AttemptRecord) -> Totals:
    usage = attempt.usage or Usage()
    return Totals(
        input_tokens=usage.input,
        output_tokens=usage.output,
        cost_usd=attempt.cost,
        unpriced=int(usage.total > 0 and attempt.cost is None),
        uncounted=int(attempt.usage is None),
        charged_usd=attempt.charge,
        cached_tokens=usage.cached,
        thinking_tokens=usage.reasoning,
    )
