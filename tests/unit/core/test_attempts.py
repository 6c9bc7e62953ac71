"""What is tried next, and what each attempt is booked as."""

import asyncio

import pytest
import structlog

from geminibridge.core.conversation import EmbeddingRequest, Sampling, Tool, ToolCall, ToolChoice
from geminibridge.core.errors import (
    BridgeError,
    CutOff,
    EmptyAnswer,
    Forbidden,
    InvalidRequest,
    KeyRefused,
    ModelError,
    ModelNotFound,
    NoUsableKey,
    SetupError,
    UpstreamRateLimited,
    WorkerLost,
)
from geminibridge.core.events import Finish, TextDelta, ThoughtDelta, Usage
from tests.support.scripted_core import CALLER, FLASH, FOREVER, LITE, PRO, Core, ask

pytestmark = pytest.mark.usefixtures("virtual_time")

THOUGHT, CALL = ThoughtDelta("Hmm"), ToolCall("1", "weather", {})
HELLO = [TextDelta("Hello"), Finish("stop", Usage(7, 3))]


def quota(seconds=37):
    return UpstreamRateLimited("Over quota.", retryable=True, retry_after=seconds)


async def failure_of(core, conversation=None, **options):
    with pytest.raises(BridgeError) as caught:
        await core.events(conversation, **options)
    return caught.value


@pytest.mark.parametrize("ending", [[], [EmptyAnswer()]], ids=["nothing", "malformed"])
async def test_a_stream_is_tried_again_after_thoughts(ending):
    core = Core()
    core.script(FLASH, [THOUGHT, *ending])
    assert await core.events(streamed=True) == [THOUGHT, *HELLO]


@pytest.mark.parametrize("sent", ["Half", CALL])
@pytest.mark.parametrize("error", [CutOff, KeyRefused, quota])
async def test_nothing_is_tried_once_part_of_an_answer_has_left(sent, error):
    core, raised = Core(keys="AB", steady=[FLASH, LITE]), error()
    core.script(FLASH, [sent, THOUGHT, raised])
    assert await failure_of(core, ask("steady"), streamed=True) is raised
    assert len(core.provider.asked) == 1


async def test_a_whole_answer_holds_only_its_last_attempt():
    core = Core()
    core.script(FLASH, [THOUGHT, "Half", CALL, Usage(5, 1), CutOff()])
    assert await core.events() == HELLO
    (record,) = core.records
    assert [(each.outcome, each.cause) for each in record.attempts] == [
        ("model_error", "the answer was cut off"),
        ("ok", None),
    ]
    assert (record.usage, record.outcome, record.streamed) == (Usage(12, 4), "ok", False)


async def test_retries_are_few_and_wait(virtual_time):
    core = Core()
    core.provider.always = [CutOff()]
    assert isinstance(await failure_of(core), CutOff)
    assert len(core.provider.asked) == 3
    assert 0.8 <= virtual_time() <= 1.2


@pytest.mark.parametrize("error", [ModelError("No."), quota(), InvalidRequest("No."), KeyRefused()])
async def test_what_a_retry_cannot_mend_is_asked_once(error):
    core = Core()
    core.script(FLASH, [error])
    assert await failure_of(core) is error
    assert (core.records[0].usage, core.records[0].outcome) == (Usage(), error.code)


async def test_a_second_lost_worker_ends_the_tries():
    core = Core()
    core.script(FLASH, [WorkerLost()], [CutOff()], ["Yes"], [WorkerLost()], [WorkerLost()])
    assert await core.text() == "Yes"
    assert isinstance(await failure_of(core), WorkerLost)


async def test_a_mended_failure_is_tried_at_once_but_not_for_ever(virtual_time):
    core, mended = Core(), InvalidRequest("No such field.")
    mended.retry_at_once = True
    core.provider.always = [mended]
    assert await failure_of(core) is mended
    assert (len(core.provider.asked), virtual_time()) == (7, 0)


async def test_each_attempt_is_priced_as_its_own_model():
    core = Core(steady=[PRO, LITE])
    core.script(PRO, *[[THOUGHT, Usage(100_000, 0)]] * 3)
    core.script(LITE, ["Yes", Usage(100_000, 0)])
    assert await core.text(ask("steady")) == "Yes"
    (record,) = core.records
    assert [each.cost for each in record.attempts] == [0.2, 0.2, 0.2, 0.03]
    assert (record.cost, record.model, record.alias) == (pytest.approx(0.63), LITE, "steady")


@pytest.mark.parametrize(("counts", "cost"), [([Usage(10**6, 0)], 0.3), ([], None)])
async def test_a_caller_that_hangs_up_is_booked_what_is_known(counts, cost):
    core = Core()
    core.script(LITE, [*counts, "Half", FOREVER])
    submission = await core.submit(ask(LITE), streamed=True)
    await submission.channel.opened()
    submission.cancel()
    await asyncio.sleep(1)
    (record,) = core.records
    assert (record.outcome, record.cost) == ("cancelled", cost)
    assert record.usage == (counts[0] if counts else None)
    assert core.provider.hung_up == 1


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
async def test_the_failure_that_waiting_mends_is_told_with_every_cause(order):
    core, errors = Core(steady=[PRO, LITE]), [quota(), ModelNotFound("It is gone.")]
    for model, index in zip((PRO, LITE), order, strict=True):
        core.script(model, [errors[index]])
    with structlog.testing.capture_logs() as logs:
        error = await failure_of(core, ask("steady"))
    assert (error.status, error.retry_after) == (429, 37)
    assert error.message.startswith(f"The model {PRO} failed: ")
    assert all(words in error.message for words in ("Over quota", "gone", f"fallback {LITE}"))
    assert [(line["model"], line["error"], line["key"]) for line in logs] == [
        (PRO, errors[order[0]].code, "A"),
        (LITE, errors[order[1]].code, "A"),
    ]


@pytest.mark.parametrize("error", [ModelNotFound("Gone."), KeyRefused(), ModelError("No.")])
async def test_fallback_follows_any_failure_but_the_callers_own(error):
    core = Core(steady=[PRO, LITE, FLASH])
    core.script(PRO, [error], [InvalidRequest("Bad.")])
    core.script(LITE, [InvalidRequest("Too long for this one.")])
    assert await core.text(ask("steady")) == "Hello"
    assert (await failure_of(core, ask("steady"))).message == "Bad."
    assert [each.split("/")[0] for each in core.provider.asked] == [PRO, LITE, FLASH, PRO]


async def test_fallback_skips_a_model_that_lacks_a_feature():
    core = Core(steady=[PRO, "plain/small", LITE], small=["plain/small"])
    core.script(PRO, [quota()])
    await core.text(ask("steady", tools=(Tool("weather"),)))
    assert core.provider.asked == [f"{PRO}/A", f"{LITE}/A"]
    with pytest.raises(InvalidRequest, match=r"\(provider plain\) does not support tools"):
        await core.submit(ask("small", tools=(Tool("weather"),)))


async def test_embeddings_fall_back_only_to_the_same_model():
    first, other = "gemini-embedding-2", "gemini-embedding-001"
    core = Core(vectors=[first, other, f"main/{first}"])
    core.script(first, [quota()])
    submission = await core.embed(EmbeddingRequest("vectors", ("a",)), CALLER)
    ((_, embeddings),) = [item async for item in submission.channel]
    assert ([*map(list, embeddings.vectors)], embeddings.usage) == ([[1]], Usage(7, 3))
    assert core.provider.asked == [f"{first}/A"] * 2


async def keys_used(core, requests, model=FLASH):
    core.provider.asked.clear()
    for _ in range(requests):
        await core.text(ask(model))
    return "".join(each[-1] for each in core.provider.asked)


async def test_keys_take_turns_and_a_quota_is_for_one_model_and_a_while():
    core = Core(keys="ABC")
    assert await keys_used(core, 3) == "ABC"
    core.script(FLASH, [quota(37)])
    assert await keys_used(core, 4) == "ABCBC"
    assert await keys_used(core, 3, LITE) == "ABC"
    await asyncio.sleep(36)
    assert "A" not in await keys_used(core, 3)
    await asyncio.sleep(2)
    assert "A" in await keys_used(core, 3)


async def test_a_403_for_one_model_leaves_the_others_working():
    core = Core(keys="AB")
    core.script(PRO, [Forbidden("Not for you.")], [Forbidden("Not for you.")])
    assert "Not for you." in (await failure_of(core, ask(PRO))).message
    assert await keys_used(core, 2) in ("AB", "BA")
    assert core.engine.readiness() is None


async def test_refused_keys_cool_down_for_every_model():
    core = Core(keys="AB")
    core.script(PRO, [KeyRefused("Bad secret-of-A.")])
    assert await keys_used(core, 1, PRO) == "AB"
    assert core.engine.readiness() is None
    await asyncio.sleep(10)
    core.script(PRO, [KeyRefused("Bad.")])
    await failure_of(core, ask(PRO))
    error = await failure_of(core)
    assert (type(error), error.retry_after, error.retryable) == (NoUsableKey, 50, False)
    assert error.message.endswith("in 50 seconds. Bad [redacted]. Correct A.")
    assert core.engine.readiness().reason == "key_refused"
    await asyncio.sleep(50)
    assert await keys_used(core, 1) == "A"
    assert core.engine.readiness() is None


@pytest.mark.parametrize(("seconds", "wait"), [(0, 1), (60, 60), (3600, 3600)])
async def test_with_every_key_over_quota_each_is_asked_once(seconds, wait):
    core = Core(keys="AB")
    core.script(FLASH, [quota(seconds)], [quota(seconds + 5)])
    error = await failure_of(core)
    assert (error.status, error.retry_after, error.is_final) == (429, wait, wait > 60)
    assert len(core.provider.asked) == 2


async def test_a_lone_key_is_always_tried_and_a_success_clears_it():
    core = Core()
    core.script(FLASH, [KeyRefused()])
    await failure_of(core)
    assert core.engine.readiness().reason == "key_refused"
    assert await core.text() == "Hello"
    assert core.engine.readiness() is None


async def test_with_no_key_nothing_is_attempted():
    core = Core(keys="")
    error = await failure_of(core)
    assert (type(error), error.message, core.records[0].attempts) == (SetupError, "No key.", [])
    assert core.engine.readiness().advice == "No key."


async def test_a_stop_sequence_hangs_up(virtual_time):
    core = Core()
    core.script(FLASH, [Usage(7, 2), "one S", "IX two", FOREVER])
    events = await core.events(ask(sampling=Sampling(stop=("SIX",))), streamed=True)
    assert events == [TextDelta("one "), Finish("stop", Usage(7, 2), "SIX")]
    assert (core.provider.hung_up, virtual_time()) == (1, 0)


@pytest.mark.parametrize(("parallel", "count"), [(True, 2), (False, 1)])
async def test_held_text_comes_before_a_call_and_calls_can_be_limited(parallel, count):
    core = Core()
    core.script(FLASH, ["S", CALL, CALL])
    asked = ask(sampling=Sampling(stop=("SIX",)), tool_choice=ToolChoice(parallel=parallel))
    expected = [TextDelta("S"), *[CALL] * count, Finish("tool_calls", Usage())]
    assert await core.events(asked) == expected


@pytest.mark.parametrize("reason", ["length", "content_filter"])
async def test_an_ending_with_no_text_is_still_that_ending(reason):
    core = Core()
    core.script(FLASH, [Finish(reason, Usage())])
    assert await core.events() == [Finish(reason, Usage())]


async def test_a_bug_is_logged_and_not_quoted():
    core = Core()
    core.script(FLASH, [ZeroDivisionError("canary")])
    with structlog.testing.capture_logs() as logs:
        error = await failure_of(core)
    assert (error.code, core.records[0].outcome) == ("internal_error",) * 2
    assert "canary" not in error.message
    assert [(line["event"], line["id"]) for line in logs] == [("bug", "req_1")]


async def test_a_fallback_for_embeddings_goes_on_from_the_batches_that_are_paid_for():
    model = "gemini-embedding-2"
    core = Core(vectors=[model, f"main/{model}"])
    core.provider.max_embedding_batch = 1
    core.script(model, [Usage(1)], [ModelError("No.")], [Usage(1)])
    batches = await (await core.embed(EmbeddingRequest("vectors", ("a", "b")))).results()
    assert [sent.texts for sent in core.provider.conversations] == [("a",), ("b",), ("b",)]
    assert [(len(batch.vectors), batch.usage) for batch in batches] == [(1, Usage(1))] * 2
