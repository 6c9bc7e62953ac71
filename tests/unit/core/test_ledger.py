"""The ledger's rules, in the core."""

import asyncio
import time
from dataclasses import replace
from datetime import date, datetime

import pytest

from geminibridge.core.attempt_events import TierUsed
from geminibridge.core.caller import SpendLimits
from geminibridge.core.conversation import EmbeddingRequest, Message, Text
from geminibridge.core.errors import (
    BudgetExceeded,
    BudgetHeld,
    InvalidToken,
    ModelError,
    StaleConnection,
)
from geminibridge.core.events import Finish, Usage
from geminibridge.core.provider import NeedsResume
from geminibridge.engine.budget import Budget
from geminibridge.engine.ledger import dollars
from tests.support.scripted_core import CALLER, FOREVER, LITE, Core, ask, enter, finished

pytestmark = pytest.mark.usefixtures("virtual_time")
THREE_QUARTERS = [10, "Hi", Usage(2_500_000, 0)]  # of a dollar, on LITE


def by_day(core):
    totals = core.ledger.usage_totals.by_client
    return {
        day: round(each.charged_usd, 6) for (day, _, _), each in totals.items() if each.charged_usd
    }


async def test_each_attempt_counts_on_the_day_that_it_starts(virtual_time, monkeypatch):
    before_midnight = datetime(2026, 6, 1, 23, 59, 55).timestamp()  # noqa: DTZ001
    monkeypatch.setattr(time, "time", lambda: before_midnight + virtual_time())
    core = Core(slots=2)
    core.engine.budget = Budget(
        SpendLimits(1),
        core.ledger,
        lambda: datetime.fromtimestamp(time.time()),  # noqa: DTZ006
    )
    core.provider.always = THREE_QUARTERS
    reasons = [
        each.reason for each in await core.events(ask(LITE), n=32) if isinstance(each, Finish)
    ]
    assert reasons == ["stop"] * 3 + ["length"] * 29, "the choices that were paid for are kept"
    assert by_day(core) == {"2026-06-01": 0.75, "2026-06-02": 1.5}


async def test_a_day_in_the_future_does_not_count_today():
    core = Core(spend_limits=SpendLimits(1, 1))
    enter(core.ledger, finished(cost=5, time=time.time() + 365 * 86400))
    assert await core.text() == "Hello"


async def test_an_attempt_is_booked_while_it_runs_and_free_if_it_never_left():
    core = Core()
    core.provider.start_up, core.provider.always = 5, [FOREVER]
    early, late = await core.submit(), await core.submit()
    await asyncio.sleep(1)
    early.cancel()
    await asyncio.sleep(1)
    assert core.ledger.usage_totals.spent(date.min, date.max) == 0
    await asyncio.sleep(5)
    assert core.ledger.usage_totals.spent(date.min, date.max) > 0
    late.cancel()
    await asyncio.sleep(1)
    assert [bool(record.charge) for record in core.records] == [False, True]


def renewable(current):
    def reauthenticate():
        if not current:
            raise InvalidToken
        return replace(caller, spend_limits=current[0])

    caller = replace(CALLER, client_id="id", reauthenticate=reauthenticate)
    return caller


async def test_a_cap_that_is_lowered_stops_the_requests_that_wait():
    core, current = Core(slots=1), [SpendLimits()]
    core.provider.always = THREE_QUARTERS
    first, second = [await core.submit(ask(LITE), caller=renewable(current)) for _ in range(2)]
    await asyncio.sleep(1)
    current[0] = SpendLimits(0.5)
    await first.channel.opened()
    with pytest.raises(BudgetExceeded):
        await second.channel.opened()
    assert len(core.provider.asked) == 1


async def test_only_one_resend_is_free(virtual_time):
    core = Core()
    core.provider.always = [StaleConnection("Dropped.", retryable=True)]
    with pytest.raises(StaleConnection):
        await core.text()
    assert [(each.usage, each.charge > 0) for each in core.records[0].attempts] == [
        (None, True)
    ] * 4


async def test_only_the_batch_that_failed_is_sent_again():
    core, model = Core(), "gemini-embedding-2"
    core.provider.max_embedding_batch = 100
    core.script(model, *[[Usage(1)]] * 20, [ModelError("Overloaded.", retryable=True)], [Usage(1)])
    submission = await core.embed(EmbeddingRequest(model, ("a",) * 2048), CALLER)
    batches = await submission.results()
    assert [len(batch.vectors) for batch in batches] == [100] * 20 + [48]
    assert [batch.usage for batch in batches] == [Usage(1)] * 21
    assert [len(each.texts) for each in core.provider.conversations] == [100] * 20 + [48, 48]


async def test_money_has_one_format():
    amounts = (0, 1e-9, 0.5, 0.00384, 1.25, 1234.5)
    assert [*map(dollars, amounts)] == ["$0.00", "$0.00", "$0.50", "$0.0038", "$1.25", "$1,234.50"]


async def test_room_that_is_only_held_is_waited_for(virtual_time):
    core = Core(spend_limits=SpendLimits(0.01))
    core.script(LITE, [10, "Hi", Usage(7, 3)])
    large = replace(ask(LITE), messages=(Message("user", (Text("語" * 99_000),)),) * 2)
    first = await core.submit(large)
    await asyncio.sleep(1)
    assert core.engine.budget.refusal() is None
    assert await core.text(ask(LITE)) == "Hello"
    assert (round(virtual_time()), first.records[0].outcome) == (10, "ok")


async def test_a_person_is_told_that_it_is_held_and_not_spent():
    core = Core(spend_limits=SpendLimits(0.001))
    core.script(LITE, [FOREVER])
    await core.submit(ask(LITE, may_be_silent=True))
    with pytest.raises(BudgetHeld, match="still running"):
        await core.text(ask(LITE))
    core.engine.abort()


async def test_a_resumed_reply_keeps_the_earlier_counts_and_takes_the_later_tier():
    core = Core()
    # The scripted provider takes a conversation for the call that fetches the rest.
    opening = [TierUsed(0.5), "Hi", Usage(1_000_000, 1), Finish(NeedsResume(ask(LITE)), Usage())]
    core.script(LITE, opening, [TierUsed(1), Usage(pictures=1)])
    assert await core.text(ask(LITE)) == "Hi"
    (attempt,) = core.records[0].attempts
    assert attempt.usage == Usage(1_000_000, 1, pictures=1)
    assert attempt.cost == pytest.approx(0.3, abs=0.001)
