"""Holds attempts to the caps on spending.

1. An attempt that may be billed is booked at an estimate before it leaves, and settled when it
   ends.
2. Before each attempt, the caller's token and caps are read afresh.
3. What has been spent is never forgotten, and what was refused or never sent is never charged.
4. What has been paid for is not thrown away.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal

from geminibridge.core.caller import Caller, SpendLimits
from geminibridge.core.errors import BudgetExceeded, BudgetHeld, ModelNotPriced, SpendingUnknown
from geminibridge.core.log import log
from geminibridge.engine.ledger import Ledger, dollars
from geminibridge.engine.pricing import CostMeter
from geminibridge.policy.targets import Target

WARNING_SHARE = 0.8
Period = Literal["daily", "monthly"]


@dataclass(frozen=True)
class CapUsage:
    """One cap, and how much of it is used."""

    name: str
    period: Period | Literal["launch"]
    cap: float
    spent: float
    held: float  # for attempts that are running
    resets: datetime | None  # None: never
    fix: str

    @property
    def is_near(self) -> bool:
        return self.spent >= WARNING_SHARE * self.cap


def span_of(period: Period, today: date) -> tuple[date, date]:
    """Returns the first day of the current period, and of the next."""
    if period == "daily":
        return today, today + timedelta(days=1)
    first = today.replace(day=1)
    return first, (first + timedelta(days=31)).replace(day=1)


class Budget:
    """Holds attempts to the caps, and enters them in the ledger. Days and months are local."""

    def __init__(
        self,
        spend_limits: SpendLimits,
        ledger: Ledger,
        clock: Callable[[], datetime] = datetime.now,
    ) -> None:
        self.spend_limits = spend_limits
        self.ledger = ledger
        self.on_refusal: Callable[[Caller], None] = lambda _: None
        self._clock = clock
        self._unsettled: deque[tuple[Caller, CostMeter]] = deque()
        self._has_settled = asyncio.Event()
        self._warned: dict[str, tuple[datetime | None, float]] = {}

    def cap_usages(self, caller: Caller | None = None) -> list[CapUsage]:
        """Returns the bridge's own caps, and then those of the caller and its launch."""
        usages = self._measure(
            self.spend_limits, "{setting}", "run `geminibridge config set {setting} N`"
        )
        if caller:
            usages += self.of_client(caller) + self._of_launch(caller)
        return usages

    def of_client(self, caller: Caller) -> list[CapUsage]:
        return self._measure(
            caller.spend_limits,
            "The {period} cap of the client {client}",
            "run `geminibridge client set {client} --{period}-usd N`",
            caller,
        )

    def refusal(self, caller: Caller | None = None) -> BudgetExceeded | SpendingUnknown | None:
        """Says why nothing that costs money may be sent for the caller, or for anyone."""
        usages = self.cap_usages(caller)
        if not usages:
            return None
        if not self.ledger.is_known:
            return SpendingUnknown(
                f"The usage file is damaged or from a later release, so {usages[0].name} "
                "cannot hold. Upgrade, or run `geminibridge usage --reset` to count from zero."
            )
        spent = [usage for usage in usages if usage.spent >= usage.cap]
        if not spent:
            return None
        last_to_reset = max(spent, key=lambda usage: usage.resets or datetime.max)  # noqa: DTZ901
        return self._exceeded(last_to_reset)

    def check(self, caller: Caller, target: Target, *, may_search: bool = False) -> None:
        """Raises if the caller is under a cap that is spent, or that this model could not keep."""
        usages = self.cap_usages(caller)
        if not usages:
            return
        pays_for_search = may_search and target.facts.search_price > 0
        if target.facts.is_free and not pays_for_search:
            return
        if refusal := self.refusal(caller):
            self.on_refusal(caller)
            raise refusal
        if not target.facts.is_priced:
            raise ModelNotPriced(
                f"{target.model} has no price, so {usages[0].name} could not hold. Give it "
                f'prices under [models."{target.model}"] in geminibridge.toml: 0 if free.',
                param="model",
            )

    def refuse_unpriced(self, caller: Caller, what: str) -> None:
        """Raises if the caller is under a cap, since `what` is billed at no known price."""
        if usages := self.cap_usages(caller):
            raise ModelNotPriced(
                f"The bridge cannot price {what}, so {usages[0].name} could not hold. Leave it "
                "out, or use a client that has no cap."
            )

    async def book(self, caller: Caller, target: Target, meter: CostMeter) -> None:
        """Books an attempt, unless a cap is spent. Only under a cap does it wait for the disk."""
        self.settle()
        self.check(caller, target, may_search=meter.forecast.may_search)
        meter.price_booking()
        usages = self.cap_usages(caller) if meter.record.charge else []
        for usage in usages:
            _check_room(usage, meter)
        self.ledger.book(caller, meter.record)
        if usages:
            await self.ledger.flush()

    def mark_ended(self, caller: Caller, meter: CostMeter) -> None:
        """Leaves an attempt for the next `settle`."""
        self._unsettled.append((caller, meter))

    def settle(self) -> None:
        """Replaces the booking of each attempt that has ended by its cost."""
        while self._unsettled:
            caller, meter = self._unsettled.popleft()
            meter.price_final()
            if self.ledger.settle(caller, meter.record):
                self._has_settled.set()
                self._warn_if_near(caller)

    async def next_settlement(self) -> None:
        """Returns when an attempt has ended, or soon anyway, since a cap may be raised."""
        self._has_settled.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_settled.wait(), 1)

    def _exceeded(self, usage: CapUsage) -> BudgetExceeded:
        seconds = None
        if usage.resets:
            advice = f"It resets at {usage.resets:%Y-%m-%d %H:%M}, local time. To go on sooner"
            seconds = usage.resets.timestamp() - self._clock().timestamp()
        else:
            advice = "To go on"
        return BudgetExceeded(
            f"{usage.name}, {dollars(usage.cap)}, is spent. {advice}, {usage.fix}.",
            cause=f"{usage.name} is spent",
            retry_after=seconds,
        )

    def _warn_if_near(self, caller: Caller) -> None:
        """Warns once for each cap and period."""
        for usage in self.cap_usages(caller):
            if usage.is_near and self._warned.get(usage.name) != (usage.resets, usage.cap):
                self._warned[usage.name] = (usage.resets, usage.cap)
                spent = round(usage.spent, 4)
                log.warning("budget_nearly_spent", cap=usage.name, usd=usage.cap, spent=spent)

    def _of_launch(self, caller: Caller) -> list[CapUsage]:
        launch = caller.launch
        if not launch:
            return []
        usages = self._measure(
            launch.spend_limits,
            "{setting} of this launch",
            "raise it in your shell or .env, and launch again",
        )
        if launch.max_usd is not None:
            booked = self.ledger.usage_totals.of_launch(launch.id).charged_usd
            held = self.ledger.held().of_launch(launch.id).charged_usd
            usages.append(
                CapUsage(
                    name="This launch's --max-usd",
                    period="launch",
                    cap=launch.max_usd,
                    spent=round(booked - held, 9),
                    held=held,
                    resets=None,
                    fix="launch the tool again",
                )
            )
        return usages

    def _measure(
        self, limits: SpendLimits, name: str, fix: str, payer: Caller | None = None
    ) -> list[CapUsage]:
        """Measures caps against one client's spending, or all. `name` and `fix` are templates."""
        caps: dict[Period, float | None] = {"daily": limits.daily, "monthly": limits.monthly}
        client_id = payer.client_id if payer else None
        usages = []
        for period, cap in caps.items():
            if cap is None:
                continue
            start, end = span_of(period, self._clock().date())
            booked = self.ledger.usage_totals.spent(start, end, client_id)
            held = self.ledger.held().spent(start, end, client_id)
            words = {
                "period": period,
                "setting": f"{period.upper()}_BUDGET_USD",
                "client": payer.client if payer else "",
            }
            usages.append(
                CapUsage(
                    name=name.format(**words),
                    period=period,
                    cap=cap,
                    spent=round(booked - held, 9),
                    held=held,
                    resets=datetime.combine(end, time()),
                    fix=fix.format(**words),
                )
            )
        return usages


def _check_room(usage: CapUsage, meter: CostMeter) -> None:
    charge = meter.record.charge
    # Time cannot be stopped once it is bought, so it must fit whole.
    if meter.forecast.token_hours and usage.spent + charge > usage.cap:
        raise BudgetExceeded(
            f"That would cost about {dollars(charge)}, which is more than "
            f"{usage.name} has left. Keep it for less time, or {usage.fix}.",
            cause=f"{usage.name} has too little left",
        )
    if usage.spent + usage.held >= usage.cap:
        raise BudgetHeld(
            f"Requests that are still running hold what is left of {usage.name}. Try again.",
            retry_after=5,
        )
