"""Waiting out an upstream's limits, falling back, keeping a key, and taking turns."""

import asyncio
from dataclasses import replace

import pytest

from geminibridge.core.conversation import EmbeddingRequest, Message, Text, Tool
from geminibridge.core.errors import (
    DailyQuotaSpent,
    ModelError,
    Overloaded,
    TimedOut,
    UpstreamRateLimited,
)
from geminibridge.core.events import KeepAlive
from geminibridge.core.provider import NotReady
from tests.support.scripted_core import CALLER, FLASH, FOREVER, LITE, PRO, Core, ask
from tests.unit.core.test_attempts import failure_of, quota

pytestmark = pytest.mark.usefixtures("virtual_time")


def agent(model=FLASH, text="Hi"):
    return replace(ask(model, tools=(Tool("read"),)), messages=(Message("user", (Text(text),)),))


def daily():
    return DailyQuotaSpent("Spent.", retry_after=7200)


def figures(core):
    queue = core.engine.queue.stats()
    return queue["active_requests"], queue["queued_requests"], queue["total_processed"]


async def test_an_agent_waits_without_a_slot_and_its_stream_stays_alive(virtual_time):
    core = Core(wait=90, slots=1)
    core.script(FLASH, [quota(50)])
    answer = asyncio.ensure_future(core.events(agent(), streamed=True))
    await asyncio.sleep(1)
    assert figures(core) == (0, 1, 0)
    assert await core.text(ask(LITE)) == "Hello"
    assert KeepAlive() in await answer
    assert (round(virtual_time()), figures(core)) == (50, (0, 0, 2))


@pytest.mark.parametrize(
    ("wait", "asked", "error"),
    [(90, ask(), quota), (0, agent(), quota), (30, agent(), quota), (10**5, agent(), daily)],
    ids=["plain chat", "turned off", "too long", "daily"],
)
async def test_who_does_not_wait(virtual_time, wait, asked, error):
    core = Core(wait=wait)
    core.script(FLASH, [error()])
    assert (await failure_of(core, asked)).status == 429
    assert (virtual_time(), len(core.provider.asked)) == (0, 1)


async def test_the_allowance_is_for_all_waits_together(virtual_time):
    core = Core(wait=90)
    core.script(FLASH, *[[quota(40)] for _ in range(9)])
    assert (await failure_of(core, agent())).retry_after == 40
    assert (round(virtual_time()), len(core.provider.asked)) == (80, 3)


async def test_other_keys_and_fallbacks_come_before_a_wait(virtual_time):
    core = Core(keys="AB", wait=90, fallbacks=[LITE])
    core.script(FLASH, [quota(40)], [quota(50)])
    core.script(LITE, [quota(30)], [quota(20)])
    assert await core.text(agent()) == "Hello"
    assert [each[:-2] for each in core.provider.asked] == [FLASH, FLASH, LITE, LITE, LITE]
    assert round(virtual_time()) == 20


async def test_an_overload_is_met_with_growing_pauses(virtual_time):
    core = Core(wait=90)
    core.provider.always = [Overloaded("Busy.", retry_after=5)]
    assert isinstance(await failure_of(core, agent()), Overloaded)
    assert 75 < virtual_time() < 92
    assert len(core.provider.asked) == 5


async def test_requests_share_an_overloads_pause():
    core = Core(wait=90)
    core.provider.always = [0.1, Overloaded("Busy.", retry_after=5)]
    answers = [asyncio.ensure_future(core.text(agent())) for _ in range(4)]
    await asyncio.sleep(20)
    assert len(core.provider.asked) == 4 + 2
    core.provider.always = ["Hello"]
    assert await asyncio.gather(*answers) == ["Hello"] * 4


async def test_an_embedding_that_waits_gives_up_its_share(virtual_time):
    core = Core(wait=90, slots=2)
    core.script("gemini-embedding-2", [quota(60)])
    waiting = await core.embed(EmbeddingRequest("gemini-embedding-2", ("a",)))
    await asyncio.sleep(1)
    await (await core.embed(EmbeddingRequest("gemini-embedding-001", ("a",)))).result()
    assert virtual_time() < 2
    assert await waiting.result()


async def test_waiting_for_a_slot_does_not_use_up_the_allowance_of_those_behind():
    core = Core(wait=30, slots=1)
    core.script(FLASH, [quota(20)])
    core.script(LITE, [100, "Slow"])
    answers = [asyncio.ensure_future(core.text(agent(text=str(at)))) for at in range(3)]
    await asyncio.sleep(1)
    assert await core.text(agent(LITE)) == "Slow"
    assert await asyncio.gather(*answers) == ["Hello"] * 3
    assert [each.messages[0].text for each in core.provider.conversations][2:] == [*"012"]


async def test_a_batch_that_is_larger_than_a_minutes_quota_is_halved():
    core, model, refusal = Core(wait=90), "gemini-embedding-2", quota(60)
    refusal.tokens_a_minute = 150
    core.script(model, [refusal])
    embedded = await (await core.embed(EmbeddingRequest(model, ("a" * 400,) * 2))).result()
    assert [len(each.texts) for each in core.provider.conversations] == [2, 1, 1]
    assert len(embedded.vectors) == 2


async def test_callers_queue_behind_a_quota_in_order_and_do_not_rush():
    core = Core(wait=90)
    core.script(FLASH, [quota(20)], [1, "0"], [1, "1"], [0.1, quota(20)], [1, "2"], [1, "3"])
    answers = []
    for number in range(4):
        answers.append(asyncio.ensure_future(core.text(agent(text=str(number)))))
        await asyncio.sleep(1)
    assert (len(core.provider.asked), figures(core)) == (1, (0, 4, 0))
    assert await asyncio.gather(*answers) == [*"0123"]
    assert [each.messages[0].text for each in core.provider.conversations] == [*"001223"]


@pytest.mark.parametrize("leaver", [0, 1])
async def test_a_caller_that_leaves_the_line_holds_nobody_up(leaver):
    core = Core(wait=90)
    core.script(FLASH, [quota(20)])
    submissions = [await core.submit(agent()) for _ in range(3)]
    await asyncio.sleep(5)
    submissions[leaver].cancel()
    await asyncio.sleep(20)
    assert [each.outcome for each in core.records] == ["cancelled", "ok", "ok"]
    assert (figures(core), core.engine._wait_queues) == ((0, 0, 3), {})


async def test_embeddings_go_on_batch_by_batch(virtual_time):
    core, model = Core(wait=90), "gemini-embedding-2"
    core.provider.max_embedding_batch = 100
    core.script(
        model, [], *([step] if step else [] for _ in range(4) for step in (quota(60), None))
    )
    submission = await core.embed(EmbeddingRequest(model, ("a",) * 500), CALLER)
    assert [len(batch.vectors) for batch in await submission.results()] == [100] * 5
    assert virtual_time() == pytest.approx(240, abs=2)


async def test_a_query_waits_for_one_batch_of_its_clients_bulk_work(virtual_time):
    core, model = Core(), "gemini-embedding-2"
    core.provider.max_embedding_batch = 100
    core.provider.always = [2]
    bulk = await core.embed(EmbeddingRequest(model, ("a",) * 2000))
    await asyncio.sleep(1)
    await (await core.embed(EmbeddingRequest(model, ("query",)))).result()
    assert virtual_time() == pytest.approx(4)
    assert len(await bulk.results()) == 20


async def test_fallback_models_serve_only_a_busy_model_and_one_that_is_out_is_skipped():
    core = Core(fallbacks=[LITE, FLASH])
    core.script(PRO, [ModelError("No.")], [daily()])
    assert (await failure_of(core, ask(PRO))).message == "No."
    assert [await core.text(ask(PRO)) for _ in range(2)] == ["Hello"] * 2
    assert [each[:-2] for each in core.provider.asked] == [PRO, PRO, LITE, LITE]
    assert core.records[-1].model == LITE


async def test_a_spent_daily_quota_shows_until_it_resets():
    core = Core()
    core.script(FLASH, [daily()])
    assert isinstance(await failure_of(core), UpstreamRateLimited)
    assert core.engine.readiness().reason == "quota_spent"
    await asyncio.sleep(7201)
    assert core.engine.readiness() is None


async def test_a_conversation_stays_with_its_key_while_that_works():
    def going_on(opening):
        turns = [("user", opening), ("assistant", "Hello"), ("user", "More")]
        return replace(ask(), messages=tuple(Message(role, (Text(t),)) for role, t in turns))

    core = Core(keys="ABC")
    for asked in (agent(text="1"), agent(text="2"), *map(going_on, "2211")):
        await core.text(asked)
    core.script(FLASH, [quota(1)])
    await core.text(going_on("1"))
    await asyncio.sleep(5)
    await core.text(going_on("1"))
    assert "".join(each[-1] for each in core.provider.asked) == "ABBBAAACC"


async def test_clients_take_turns_and_each_keeps_its_order():
    core = Core(slots=1)
    core.provider.always = [1, "Hi"]
    for name in ("a1", "a2", "a3", "a4", "b1", "b2"):
        await core.submit(agent(text=name), caller=replace(CALLER, client_id=name[0]))
    await asyncio.sleep(10)
    order = [each.messages[0].text for each in core.provider.conversations]
    assert order == ["a1", "a2", "b1", "a3", "b2", "a4"]


async def test_a_slow_tier_has_no_silence_limit():
    core = Core()
    core.script(FLASH, [300, "Late"])
    assert await core.text(ask(may_be_silent=True)) == "Late"


async def test_a_timeout_before_anything_was_sent_says_why():
    core = Core()
    core.provider.start_up = FOREVER
    core.provider.readiness = lambda: NotReady("starting", "The CLI is starting.")
    with pytest.raises(
        TimedOut, match=r"could not be sent within 30 seconds\. The CLI is starting"
    ):
        await core.text()


async def test_an_answer_that_arrived_during_a_sleep_is_delivered(monkeypatch):
    core, loop = Core(), asyncio.get_running_loop()
    core.script(FLASH, [40, 0.1, "Kept"])  # reading it takes a moment after waking
    answer, clock = asyncio.ensure_future(core.text()), loop.time
    await asyncio.sleep(1)
    monkeypatch.setattr(loop, "time", lambda: clock() + 3600)
    assert await answer == "Kept"
