"""Deadlines, choices, the queue's share and shutting down, on a clock that load cannot move."""

import asyncio
from contextlib import suppress

import pytest

from geminibridge.core.conversation import EmbeddingRequest, Sampling, Tool
from geminibridge.core.errors import CutOff, ModelError, QueueTimedOut, ShuttingDown, TimedOut
from geminibridge.core.events import Finish, KeepAlive, TextDelta, ThoughtDelta
from tests.support.scripted_core import CALLER, FLASH, FOREVER, LITE, Core, ask

pytestmark = pytest.mark.usefixtures("virtual_time")

AGENT = ask(tools=(Tool("weather"),))
MUSING = [ThoughtDelta("Hmm"), 29]


@pytest.mark.parametrize(
    ("scripts", "setting", "seconds"),
    [
        ([[FOREVER]], "GEMINI_CLI_TIMEOUT", 30),
        ([[10, "Half", FOREVER]], "GEMINI_CLI_TIMEOUT", 40),
        ([[20, "", ThoughtDelta(""), FOREVER]], "GEMINI_CLI_TIMEOUT", 30),
        ([[20, CutOff()], [FOREVER]], "GEMINI_CLI_TIMEOUT", 30),
        ([MUSING * 30], "REQUEST_TIMEOUT", 600),
    ],
)
async def test_deadlines(virtual_time, scripts, setting, seconds):
    core = Core()
    core.script(FLASH, *scripts)
    with pytest.raises(TimedOut, match=setting):
        await core.events(streamed=True)
    assert (virtual_time(), core.provider.hung_up) == (pytest.approx(seconds), 1)
    (record,) = core.records
    assert (record.attempts[-1].outcome, record.usage) == ("timeout", None)


async def test_thoughts_are_not_silence_and_the_record_has_the_times():
    core = Core(slots=1)
    core.script(FLASH, [2, "First"], [3, *MUSING * 3, "Done"])
    await asyncio.sleep(100)
    assert await asyncio.gather(core.text(), core.text()) == ["First", "Done"]
    record = core.records[1]
    assert (record.queue_wait, record.first_output, record.duration) == (2, 5, 92)
    assert core.engine.queue.stats()["average_wait_time_ms"] == 1000


async def test_a_fallback_gets_a_silence_of_its_own():
    core = Core(steady=[FLASH, LITE])
    core.script(FLASH, [FOREVER])
    core.script(LITE, [29, "Late"])
    assert await core.text(ask("steady")) == "Late"


async def test_an_agent_may_be_silent_and_its_stream_is_kept_alive(virtual_time):
    core = Core()
    core.script(FLASH, [70, "Done"])
    channel = (await core.submit(AGENT, streamed=True)).channel
    await channel.opened()
    assert 30 < virtual_time() < 31
    events = [event async for _, event in channel]
    assert events[:-1] == [KeepAlive(), KeepAlive(), TextDelta("Done")]


async def test_an_early_failure_comes_before_the_stream_opens_and_a_late_one_after():
    core = Core(slots=1)
    core.script(FLASH, ["Half", CutOff()], [FOREVER])
    late = (await core.submit(streamed=True)).channel
    await asyncio.sleep(1)
    await late.opened()
    holder = await core.submit(AGENT)
    with pytest.raises(QueueTimedOut, match="30 seconds"):
        await (await core.submit(streamed=True)).channel.opened()
    holder.cancel()


async def test_six_slow_choices_all_arrive_and_leave_room_for_others():
    core = Core()
    core.script(FLASH, *[[*MUSING * 2, "Slow"]] * 6)
    six = asyncio.create_task(core.events(n=6))
    await asyncio.sleep(1)
    assert core.engine.queue.stats()["active_requests"] == 4
    assert await core.text(ask(LITE)) == "Hello"
    assert core.records[0].queue_wait == 0
    assert sum(isinstance(event, Finish) for event in await six) == 6


async def test_a_later_choice_outwaits_the_queue_and_takes_its_turn():
    core = Core(slots=1)
    core.script(FLASH, [1, "Hello"])
    core.script(LITE, [*MUSING * 3, "Long"])
    two = asyncio.create_task(core.text(n=2))
    await asyncio.sleep(0)
    assert await core.text(ask(LITE)) == "Long"
    assert await two == "HelloHello"
    assert [record.model for record in core.records] == [FLASH, LITE, FLASH]


async def test_one_failed_choice_ends_its_siblings():
    core = Core()
    core.script(FLASH, [FOREVER], [1, ModelError("No.")])
    with pytest.raises(ModelError):
        await core.events(n=2)
    await asyncio.sleep(1)
    assert [record.outcome for record in core.records] == ["model_error"] * 2
    assert core.provider.hung_up == 1


async def test_a_generation_cancelled_before_its_first_step_is_still_recorded():
    core = Core()
    (await core.submit()).cancel()
    await asyncio.sleep(1)
    assert [(record.outcome, record.attempts) for record in core.records] == [("cancelled", [])]


async def test_draining_lets_answers_finish_and_then_ends_the_rest(virtual_time):
    core = Core()
    core.script(FLASH, [5, "In time"], [FOREVER])
    answers = asyncio.gather(core.text(), core.text(), return_exceptions=True)
    await asyncio.sleep(0)
    with suppress(TimeoutError):
        await asyncio.wait_for(core.engine.drain(), 10)
    core.engine.abort()
    in_time, late = await answers
    assert (in_time, type(late), virtual_time()) == ("In time", ShuttingDown, 10)
    assert core.engine.readiness().reason == "shutting_down"
    with pytest.raises(ShuttingDown):
        await core.submit()


async def test_asking_for_readiness_starts_nothing():
    core = Core()
    assert (core.engine.readiness(), core.provider.starts) == (None, 0)
    core.engine.start()
    assert core.provider.starts == 1


async def test_a_cap_is_lowered_to_the_models_own():
    core = Core()
    await core.text(ask(sampling=Sampling(max_tokens=10**6)))
    assert core.provider.conversations[0].sampling.max_tokens == 65_536


async def test_a_flood_of_embeddings_leaves_slots_for_chat_and_all_of_it_is_served():
    core, model = Core(), "gemini-embedding-2"
    core.script(model, *[[1]] * 400)
    flood = [await core.embed(EmbeddingRequest(model, ("a",)), CALLER) for _ in range(400)]
    await asyncio.sleep(0.5)
    assert await core.text() == "Hello"
    assert core.records[0].queue_wait == 0
    assert len([item for each in flood async for item in each.channel]) == 400
