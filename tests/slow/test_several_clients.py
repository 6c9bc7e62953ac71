"""Whole runs of several clients at once: none is slowed or changed by another's refusals."""

import asyncio
import random
from contextlib import suppress
from dataclasses import replace

import pytest

from geminibridge.core.clock import now
from geminibridge.core.conversation import Message, Sampling, Text, Tool
from geminibridge.core.errors import BridgeError
from geminibridge.core.keys import RECHECK_SECONDS
from geminibridge.dialects.gemini.request import GenerateRequest
from geminibridge.google_api.models import GenerateContent
from geminibridge.wiring.probing import watch_upstreams
from tests.standin.replies import refusal
from tests.support.scripted_core import CALLER, FLASH, LITE, ask
from tests.support.simulated_google import core_at_google
from tests.support.upstream import BAD_KEY, over_quota
from tests.unit.conftest import virtual_time  # noqa: F401

pytestmark = pytest.mark.usefixtures("virtual_time")

BUSY = refusal(503, "The model is overloaded.")
BARE = refusal(429, "You exceeded your current quota, please check your plan.")
SPENT = over_quota(7200, "GenerateRequestsPerDayPerProjectPerModel-FreeTier")
SEARCH = frozenset({"search"})


def client(name):
    return replace(CALLER, client=name, client_id=name)


def step(text="Hi", schema=None, **fields):
    """An agent's request, with a valid bound and a temperature that a wrong lesson would change."""
    schema = schema or {"type": "object", "properties": {"a": {"type": "array", "maxItems": 500}}}
    asked = ask(tools=(Tool("read", "", schema),), sampling=Sampling(temperature=0), **fields)
    return replace(asked, messages=(Message("user", (Text(text),)),))


def requiring(name):
    """A tool requires a property that it does not declare, and Google's refusal quotes the name."""
    asked = step(schema={"type": "object", "properties": {}, "required": [name]}, web=SEARCH)
    reply = refusal(400, f"schema requires unspecified property '{name}'")
    return asked, f'"properties": {{}}, "required": ["{name}"]', reply


def native(text, **fields):
    body = {"contents": [{"role": "user", "parts": [{"text": text}]}], **fields}
    return GenerateContent(body, GenerateRequest.read(body).outline(FLASH), streamed=True)


# What a client asks, what in a body Google objects to, and how it says so.
TROUBLES = {
    "flex is shed": (step(tier="flex"), '"flex"', BUSY),
    "flex has a quota": (step(tier="flex"), '"flex"', over_quota(50)),
    "bare 429 to a search": (native("Bare", tools=[{"googleSearch": {}}]), '"Bare"', BARE),
    "bare 429 to a prompt": (step("Odd"), '"Odd"', BARE),
    "a day of searches": (step("Day", web=SEARCH), '"Day"', SPENT),
    "a prompt that overloads": (step("Huge"), '"Huge"', BUSY),
    "a large schema": (
        step(schema={"type": "object", "properties": {"a": {"type": "array", "maxItems": 5000}}}),
        '"maxItems": 5000',
        refusal(400, "Request contains an invalid argument."),
    ),
    "temperature": requiring("temperature"),
    "search_depth": requiring("search_depth"),
}
STEPS = 12


async def run_agent(core, name, requests, pauses):
    for request, pause in zip(requests, pauses, strict=True):
        await asyncio.sleep(pause)
        with suppress(BridgeError):
            await core.events(request, caller=client(name), streamed=True)


async def run_world(seed, *, alone=None):
    """Runs the seed's clients, or one of its fine ones. Some worlds have a quota that all share."""
    dice = random.Random(seed)
    troubles = dice.sample(sorted(TROUBLES), dice.randint(1, 4))
    quota_from = dice.choice([dice.uniform(5, 30), None])
    quota_until = quota_from and quota_from + 10

    def refuse(send):
        if quota_from and quota_from <= send.time - began < quota_until:
            return over_quota(round(began + quota_until - send.time, 3))
        objections = (TROUBLES[name] for name in troubles)
        return next((reply for _, mark, reply in objections if mark in send.raw), None)

    core = core_at_google(
        refuse,
        keys=dice.choice(["A", "AB"]),
        slots=dice.choice([2, 5, 20]),
        fallbacks=dice.choice([[], [LITE]]) if quota_from is None else [],
    )
    # The day's searches are really spent for all who search.
    web = frozenset() if "a day of searches" in troubles else SEARCH
    work = {name: [TROUBLES[name][0]] * STEPS for name in troubles}
    work["fine"] = [step(f"Step {number}") for number in range(STEPS)]
    work["fine, searching"] = [step(f"Step {number}", web=web) for number in range(STEPS)]
    work["fine, native"] = [
        native(f"Step {number}", tools=[{"functionDeclarations": [{"name": "read"}]}])
        for number in range(STEPS)
    ]
    pauses = {name: [dice.uniform(0, 3) for _ in range(STEPS)] for name in work}
    began = now()
    names = [alone] if alone else work
    await asyncio.gather(*(run_agent(core, name, work[name], pauses[name]) for name in names))
    core.has_shared_quota = quota_from is not None
    return core


def answered(core, name):
    sends = [send for send in core.provider.sends if send.client == name]
    return [(send.model, send.raw) for send in sends if not send.refusal]


@pytest.mark.parametrize("seed", range(40))
async def test_a_client_whose_requests_are_fine_fares_as_it_would_alone(seed):
    together = await run_world(seed)
    for name in ("fine", "fine, searching", "fine, native"):
        assert answered(together, name) == answered(await run_world(seed, alone=name), name)
        records = [record for record in together.records if record.caller.client == name]
        assert [record.outcome for record in records] == ["ok"] * STEPS
        # That quota lasts ten seconds, and those who waited for it then go one after another.
        assert sum(record.waited for record in records) <= (13 if together.has_shared_quota else 0)


@pytest.mark.parametrize("name", ["temperature", "search_depth"])
async def test_a_refusal_that_quotes_a_schema_takes_nothing_else_from_its_own_request(name):
    asked, mark, reply = TROUBLES[name]
    core = core_at_google(lambda send: reply if mark in send.raw else None)
    for _ in range(2):
        assert await core.text(asked) == "Hello"
    _, retried, next_step = core.provider.sends
    assert '"temperature": 0' in retried.raw
    assert "googleSearch" in retried.raw
    assert next_step.raw == retried.raw


async def test_a_refused_field_is_for_one_client_and_its_schemas_and_expires():
    asked, mark, reply = TROUBLES["a large schema"]
    core = core_at_google(lambda send: reply if mark in send.raw else None)
    for request, caller in [(asked, CALLER), (step(), CALLER), (asked, client("other"))]:
        await core.text(request, caller=caller)
    await asyncio.sleep(1800)
    await core.text(asked)
    sent = ["maxItems" in send.raw for send in core.provider.sends]
    assert sent == [True, False, True, True, False, True, False]


async def busy_agents(core, names, seconds):
    """Runs agents that never pause, and returns the moments at which their steps ended."""
    ends = []

    async def loop(name):
        while now() < seconds:
            await core.text(step(), caller=client(name))
            ends.append(now())

    await asyncio.gather(*map(loop, names))
    return ends


@pytest.mark.parametrize("names", ["aaaaa", "abcde"], ids=["one client", "five clients"])
@pytest.mark.parametrize(
    ("reply", "lasts"), [(BUSY, 0), (over_quota(1), 0), (BUSY, 12), (BUSY, 40), (over_quota(5), 5)]
)
async def test_full_speed_is_back_a_few_seconds_after_the_upstream_is(names, reply, lasts):
    def refuse(send):
        is_first = not any(earlier.refusal for earlier in core.provider.sends)
        return reply if send.time >= 60 and (is_first or send.time < 60 + lasts) else None

    core = core_at_google(refuse)
    ends = await busy_agents(core, names, 200)
    before = sum(30 < end <= 60 for end in ends)
    recovered = 60 + lasts + 7.5  # a pause, the probe's first output, and one step
    assert sum(recovered < end <= recovered + 10 for end in ends) >= 0.9 * before / 3
    assert sum(end > 170 for end in ends) >= before


@pytest.mark.parametrize(("names", "most"), [("a" * 20, 5 + 4), ("abcde", 5 + 4)])
async def test_an_outage_does_not_spend_a_free_keys_day(names, most):
    core = core_at_google(lambda _: BUSY)
    runs = (core.text(step(), caller=client(name)) for name in names)
    failures = await asyncio.gather(*runs, return_exceptions=True)
    assert all(isinstance(failure, BridgeError) and failure.retryable for failure in failures)
    assert len(core.provider.sends) <= most


async def test_a_spent_model_is_tried_again_so_that_billing_takes_effect():
    core = core_at_google(
        lambda send: SPENT if send.model == FLASH else None, keys="AB", fallbacks=[LITE]
    )
    for _ in range(2):
        await core.text()
    await asyncio.sleep(RECHECK_SECONDS)
    await asyncio.gather(core.text(), core.text(), core.text())
    assert [send.model for send in core.provider.sends].count(FLASH) == 4
    core.provider.refuse = lambda _: None
    await asyncio.sleep(RECHECK_SECONDS)
    for _ in range(2):
        await core.text()
    assert [record.model for record in core.records[-2:]] == [FLASH, FLASH]


async def test_a_sixth_agent_waits_for_a_slot():
    core = core_at_google(lambda _: None, seconds=200)
    assert await asyncio.gather(*(core.text(step()) for _ in range(6))) == ["Hello"] * 6
    assert core.records[-1].queue_wait == 200


async def watch(core, seconds):
    """Polls the readiness as a monitor would, and returns each reason that it changed to."""
    probing, seen = asyncio.create_task(watch_upstreams(core.engine, when_idle=True)), []
    for _ in range(seconds // 5):
        problem = core.engine.readiness()
        reason = problem and problem.reason
        if not seen or seen[-1] != reason:
            seen.append(reason)
        await asyncio.sleep(5)
    probing.cancel()
    return seen


async def fail_three_times(core, request=None):
    for _ in range(3):
        with pytest.raises(BridgeError):
            await core.text(request)
    core.provider.sends.clear()


async def test_readiness_stays_red_while_generations_fail_and_probes_are_few():
    core = core_at_google(lambda _: refusal(500, "Broken."))
    await fail_three_times(core)
    assert "the upstream answered 500" in core.engine.readiness().advice
    assert await watch(core, 2 * 3600) == ["upstream_failing"]
    assert [round(send.time / 60) for send in core.provider.sends] == [0, 1, 2, 7, 22, 82]
    assert all('"maxOutputTokens": 1,' in send.raw for send in core.provider.sends)
    assert {record.caller.client for record in core.records[3:]} == {"(probe)"}


@pytest.mark.parametrize(
    ("reply", "reason"),
    [(BUSY, "upstream_failing"), (BAD_KEY, "key_refused"), (SPENT, "quota_spent")],
)
async def test_a_probe_ends_a_problem_but_only_while_something_watches(reply, reason):
    core = core_at_google(lambda _: reply)
    await fail_three_times(core)
    core.provider.refuse = lambda _: None
    probing = asyncio.create_task(watch_upstreams(core.engine, when_idle=True))
    await asyncio.sleep(100)
    probing.cancel()
    assert not core.provider.sends
    assert await watch(core, RECHECK_SECONDS) == [reason, None]
    assert len(core.provider.sends) == 1


async def test_a_key_that_has_been_busy_is_probed_often():
    core = core_at_google(lambda _: None)
    await busy_agents(core, "abcde", 100)
    core.provider.refuse = lambda send: BUSY if send.time < 700 else None
    await fail_three_times(core)
    assert await watch(core, 650) == ["upstream_failing", None]


async def test_only_a_success_of_the_kind_that_failed_clears_a_failure():
    core = core_at_google(
        lambda send: BUSY if send.model == FLASH and "priority" not in send.raw else None
    )
    await fail_three_times(core, ask(tier="flex"))
    assert core.engine.readiness() is None
    await fail_three_times(core)
    for other in (ask(LITE), ask(tier="priority")):
        await core.text(other)
    assert core.engine.readiness().reason == "upstream_failing"


async def loop_on(core, request, name, seconds, pause=0):
    while now() < seconds:
        with suppress(BridgeError):
            await core.text(request, caller=client(name))
        await asyncio.sleep(pause)


@pytest.mark.parametrize("arrives", [5, 20, 45, 100])
async def test_one_refusal_costs_a_client_no_more_beside_one_that_is_always_refused(arrives):
    def refuse(send):
        is_its_first = [earlier.client for earlier in core.provider.sends].count("fine") == 1
        return BUSY if send.client == "bad" or is_its_first else None

    core = core_at_google(refuse)
    bad = asyncio.create_task(loop_on(core, step("Huge"), "bad", 200))
    await asyncio.sleep(arrives)
    assert await core.text(step(), caller=client("fine")) == "Hello"
    assert now() - arrives < 7
    await bad


async def test_a_prompt_that_always_fails_is_seldom_sent_and_leaves_the_bridge_ready():
    core = core_at_google(lambda send: BUSY if "Huge" in send.raw else None)
    *_, seen = await asyncio.gather(
        loop_on(core, step("Huge"), "bad", 300),
        loop_on(core, step(), "fine", 300),
        loop_on(core, replace(step("Huge"), tools=()), "chat", 300, pause=9),
        watch(core, 300),
    )
    assert [send.client for send in core.provider.sends].count("bad") <= 25
    assert seen == [None]


async def test_a_probe_tells_whether_more_than_searches_fail():
    core = core_at_google(lambda _: BUSY)
    await fail_three_times(core, ask(web=SEARCH))
    assert await watch(core, 30) == [None, "upstream_failing"]


async def test_each_outage_is_probed_soon_but_a_day_has_few_probes():
    core = core_at_google(lambda send: None if send.client == "(probe)" else BUSY)
    for number in range(10):
        for _ in range(3):
            with pytest.raises(BridgeError):
                await core.text(caller=client(str(number)))
        assert (await watch(core, 30))[-1] == (None if number < 8 else "upstream_failing")


@pytest.mark.parametrize(("reply", "reason"), [(SPENT, "quota_spent"), (BAD_KEY, "key_refused")])
async def test_an_answer_that_began_before_a_refusal_does_not_disprove_it(reply, reason):
    core = core_at_google(lambda send: reply if send.time > 1 else None, seconds=20)
    earlier = asyncio.create_task(core.text())
    await asyncio.sleep(5)
    await fail_three_times(core)
    await earlier
    assert core.engine.readiness().reason == reason
