"""A client on the Flex tier: it waits long, never pays in full, and holds up nobody."""

import asyncio
from dataclasses import replace

import pytest

from geminibridge.core.clock import now
from geminibridge.core.errors import BridgeError
from geminibridge.core.trace import Trace
from geminibridge.google_api.models import CountTokens
from tests.standin.replies import refusal
from tests.support.scripted_core import CALLER, FLASH, LITE, ask
from tests.support.simulated_google import core_at_google

pytestmark = pytest.mark.usefixtures("virtual_time")
FLEX = replace(CALLER, client="nightly", client_id="nightly", tier="flex", whole_history=False)
SHED = {
    "503": refusal(503, "The model is overloaded."),
    "429": refusal(429, "Resource has been exhausted."),
    "bare 429": refusal(429, "Too many requests."),
}


@pytest.mark.parametrize("shed", SHED)
async def test_shedding_is_waited_out_on_the_same_model_and_tier(shed):
    core = core_at_google(lambda send: SHED[shed] if send.time < 300 else None, fallbacks=(LITE,))
    assert await core.text(ask(tier="priority", web=frozenset({"search"})), caller=FLEX) == "Hello"
    sends = core.provider.sends
    assert 1 < len(sends) < 8
    assert {(send.model, '"serviceTier": "flex"' in send.raw) for send in sends} == {(FLASH, True)}


async def test_shedding_that_lasts_ends_in_an_error_and_not_at_full_price():
    core = core_at_google(lambda send: SHED["503"] if "flex" in send.raw else None)
    with pytest.raises(BridgeError, match="overloaded"):
        await core.text(caller=FLEX)
    assert 700 < now() < 1000
    assert all(send.refusal for send in core.provider.sends)


@pytest.mark.parametrize(("caller", "tier"), [(FLEX, None), (CALLER, "flex")])
async def test_the_time_limits_allow_for_googles_queue(caller, tier):
    core = core_at_google(lambda _: None, seconds=15 * 60 + 300)
    assert await core.text(ask(tier=tier), caller=caller) == "Hello"


@pytest.mark.parametrize(("caller", "tier"), [(FLEX, None), (CALLER, "flex")])
async def test_queued_flex_requests_leave_slots_for_others(caller, tier):
    core = core_at_google(lambda _: None, seconds=900, slots=5)
    queued = [asyncio.create_task(core.text(ask(tier=tier), caller=caller)) for _ in range(5)]
    await asyncio.sleep(10)
    core.provider.seconds = 1
    assert await asyncio.gather(core.text(), core.text()) == ["Hello", "Hello"]
    assert now() < 12
    assert (await asyncio.gather(*queued, return_exceptions=True))[:3] == ["Hello"] * 3


async def test_a_provider_without_the_tier_says_so():
    core = core_at_google(lambda _: None)
    (trace := Trace()).begin()
    await core.text(replace(ask(), model="plain/model"), caller=FLEX)
    assert "flex" not in core.provider.sends[0].raw
    assert "The provider plain has no flex tier, so its usual price applies." in trace.changes


async def test_a_count_takes_no_slot_though_it_names_the_tier():
    core = core_at_google(lambda _: None, seconds=900, slots=1)
    queued = asyncio.create_task(core.text(caller=FLEX))
    await asyncio.sleep(10)
    core.provider.seconds = 1
    count = CountTokens(body={"contents": []}, outline=ask(tier="flex"))
    await core.engine.call(count, core.engine.router.default_route().first, CALLER)
    assert now() < 12
    await queued
