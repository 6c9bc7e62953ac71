"""Finds the events that the owner should know of, and tells each once."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from typing import NamedTuple

from geminibridge.core.caller import Caller
from geminibridge.core.errors import BridgeError
from geminibridge.core.notes import Notes, note_key
from geminibridge.core.provider import Provider
from geminibridge.core.records import GenerationRecord
from geminibridge.engine.budget import CapUsage, span_of
from geminibridge.engine.engine import Engine
from geminibridge.engine.ledger import dollars
from geminibridge.notifications.notice import Notice
from geminibridge.notifications.outages import OutageWatcher
from geminibridge.state.ownership import fingerprint

COSTLY_DAY_USD = 10


class _Occurrence(NamedTuple):
    identity: bytes  # the same for all that the owner would take for one event
    notice: Notice


class Watcher:
    """What was told is kept among the notes, so that a restart does not tell it again."""

    def __init__(self, engine: Engine, notes: Notes, tell: Callable[[Notice], None]) -> None:
        self._engine = engine
        self._notes = notes
        self._tell = tell
        self._found: dict[bytes, Notice] = {}  # by identity
        self._outages = OutageWatcher(engine, notes, tell)

    def on_generation_end(self, record: GenerationRecord) -> None:
        self._outages.on_generation_end(record)
        self.check_spending(record.caller)
        if record.passed_over and record.outcome == "ok":
            self._found.update([_step_down(record)])

    def check_spending(self, caller: Caller) -> None:
        self._found.update(self._spending_events(caller))

    async def check(self) -> None:
        """Tells of whatever is new. It sends nothing to an upstream."""
        await self._outages.check()
        for provider in self._engine.router.providers().values():
            self._found.update(_refused_keys(provider))
        found = dict(self._found)
        told = await self._notes.recall(None, found)
        for identity, notice in found.items():
            del self._found[identity]
            if identity not in told:
                self._notes.remember(None, [identity], True)
                self._tell(notice)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            await self.check()

    def _spending_events(self, caller: Caller) -> Iterator[_Occurrence]:
        budget = self._engine.budget
        usages = budget.cap_usages(caller)
        for usage in usages:
            if usage.is_near and usage.cap > 0:
                yield _cap_event(usage, caller)
        if usages:
            return
        day = span_of("daily", _today())
        spent = budget.ledger.usage_totals.spent(*day) - budget.ledger.held().spent(*day)
        if spent > COSTLY_DAY_USD:
            message = (
                f"{dollars(spent)} has been spent today, and no cap covers all callers. Run "
                "`geminibridge config set DAILY_BUDGET_USD N`."
            )
            title = f"Today has cost over ${COSTLY_DAY_USD}"
            notice = Notice("costly_day", title, message, {"spent_usd": round(spent, 4)})
            yield _Occurrence(_once_a_day("costly"), notice)


def _cap_event(usage: CapUsage, caller: Caller) -> _Occurrence:
    name = usage.name
    launch_id = None
    if usage.period == "launch" and caller.launch:
        name = f"The --max-usd of the launch of {caller.client}"
        launch_id = caller.launch.id
    details: dict[str, str | float] = {
        "cap": name,
        "cap_usd": usage.cap,
        "spent_usd": round(usage.spent, 4),
    }
    if usage.spent >= usage.cap:
        message = f"{name}, {dollars(usage.cap)}, is spent. To go on, {usage.fix}."
        notice = Notice("cap_spent", "A cap is spent", message, details)
    else:
        message = f"{name} has {dollars(usage.cap - usage.spent)} of {dollars(usage.cap)} left."
        notice = Notice("cap_nearly_spent", "A cap is nearly spent", message, details)
    identity = note_key("notice", notice.event, name, launch_id, usage.cap, usage.resets)
    return _Occurrence(identity, notice)


def _step_down(record: GenerationRecord) -> _Occurrence:
    message = f"{record.passed_over}, so {record.model} answers in its place."
    notice = Notice("step_down", "Another model answers", message, {"model": record.model})
    return _Occurrence(_once_a_day("step down", message), notice)


def _refused_keys(provider: Provider) -> Iterator[_Occurrence]:
    with suppress(BridgeError):  # there is no key to be refused
        for key in provider.ring.keys():  # noqa: SIM118
            if provider.ring.is_refused(key):
                name = key.label or "the sign-in"
                message = f"The upstream refused {name}. {provider.ring.advice_for(key)}"
                notice = Notice("key_refused", "A key was refused", message, {"key": name})
                yield _Occurrence(_once_a_day("key", name, fingerprint(key)), notice)


def _once_a_day(*subject: str) -> bytes:
    return note_key("notice", _today(), *subject)


def _today() -> date:
    return date.today()  # noqa: DTZ011
