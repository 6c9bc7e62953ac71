"""Google's refusals, each read for what it means."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.e2e.server.test_client_tokens import added, chat_as
from tests.standin.loopback import Reply
from tests.standin.replies import chunk, refusal
from tests.support.bridge import FLASH, answer_of, chat_body, error_of, eventually
from tests.support.midnight import PACIFIC
from tests.support.samples import tool
from tests.support.upstream import over_quota, pause, says

LITE = "gemini-3.5-flash-lite"
BARE = refusal(429, "You exceeded your current quota, please check your plan.")


def test_a_daily_quota_gives_its_real_reset_and_a_fallback_answers(direct_bridge, upstream):
    bridge = direct_bridge(FALLBACK_MODELS=LITE)
    upstream.reply(over_quota(36, "GenerateRequestsPerDayPerProjectPerModel-FreeTier"))
    for model in ("gemini", "gpt-4o-mini"):
        assert bridge.chat(model=model).headers["x-geminibridge-model"] == LITE
    assert len(upstream.received) == 3
    assert f"GEMINI_API_KEY, {FLASH}: out for the day until" in bridge.command("status").stdout

    upstream.always = over_quota(36, "PerDay")
    refused = bridge.chat(tools=[tool()])
    wait = timedelta(seconds=int(refused.headers["x-geminibridge-reset"]))
    assert "retry-after" not in refused.headers
    reset = (datetime.now(UTC) + wait).astimezone(PACIFIC)
    assert (f"{reset:%H:%M}", "resets at" in refused.text) == ("00:00", True)
    assert bridge.http.get("/ready").json()["reason"] == "quota_spent"


def test_a_waiting_request_shows_why(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(over_quota(60))
    with bridge.begin(chat_body(tools=[tool()])):
        eventually(lambda: bridge.queue["queued_requests"] == 1)
        assert f"Waiting: {FLASH} is over its quota" in bridge.command("status").stdout
        assert "geminibridge_waiting_for_upstream 1.0" in bridge.http.get("/metrics").text
    bridge.wait_until_idle()


def test_a_bare_resource_exhausted_is_retried_in_plain_chat(bridge, upstream):
    upstream.reply(refusal(429, "Resource exhausted. Please try again later."))
    assert answer_of(bridge.chat())


def test_an_overload_that_outlasts_the_tries(bridge, upstream):
    upstream.always = refusal(503, "The model is overloaded.")
    response = bridge.http.post("/v1/messages", json=chat_body())
    assert (response.status_code, response.json()["error"]["type"]) == (529, "overloaded_error")
    assert response.headers["retry-after"]


def test_a_key_that_may_not_search(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.always = lambda got: BARE if b"googleSearch" in got.raw else says("Fine")
    for _ in range(2):
        assert answer_of(bridge.chat(tools=[tool(), {"type": "web_search"}])) == "Fine"
    assert len(upstream.received) == 3
    alone = bridge.chat(model="gemini:search")
    assert (error_of(alone), "free key" in alone.text) == ((429, "upstream_rate_limit"), True)


@pytest.mark.parametrize("own", [[], [tool()]])
def test_a_search_of_openais_cache_is_left_out(bridge, upstream, own):
    tools = [*own, {"type": "web_search", "external_web_access": False}]
    assert bridge.http.post("/v1/responses", json=chat_body(tools=tools)).status_code == 200
    assert b"googleSearch" not in upstream.last.raw


def test_a_disabled_account_in_a_finish_reason(direct_bridge, upstream):
    upstream.always = Reply([chunk(finish="PUP_LIMITED_DISABLED")])
    assert "disabled this account" in direct_bridge().chat().text
    assert len(upstream.received) == 1


def test_one_clients_batch_does_not_use_up_anothers_rate_limit(direct_bridge):
    bridge = direct_bridge(RATE_LIMIT_MAX_REQUESTS=2)
    batch, editor = added(bridge, "batch"), added(bridge, "editor")
    statuses = [chat_as(who, bridge).status_code for who in (batch, batch, batch, editor, {})]
    assert statuses == [200, 200, 429, 200, 200]


def test_a_long_wait_is_final_and_gives_its_time_apart(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(over_quota(200), over_quota(2700))
    short, long = bridge.chat(), bridge.chat()
    assert (short.headers["retry-after"], "x-should-retry" in short.headers) == ("200", False)
    assert short.json()["error"]["type"] == "rate_limit_exceeded"
    assert (long.headers["x-geminibridge-reset"], "retry-after" in long.headers) == ("2700", False)
    error = long.json()["error"]
    assert (error["type"], error["code"]) == ("insufficient_quota", "upstream_rate_limit")
    assert (long.headers["x-should-retry"], "Try again at 20" in long.text) == ("false", True)


def test_a_tool_that_retries_every_429_gets_a_lasting_one_as_a_400(direct_bridge, upstream):
    bridge, opencode = direct_bridge(), {"user-agent": "opencode/1.19.5"}
    upstream.reply(over_quota(5), over_quota(7200, "PerDay"))
    assert chat_as(opencode, bridge).status_code == 429
    spent = chat_as(opencode, bridge)
    assert error_of(spent) == (400, "retry_is_useless")
    assert "the daily quota is spent" in spent.text
    assert spent.headers["x-geminibridge-reset"] == "7200"


def test_a_caller_that_hides_thoughts_has_no_silence_limit(direct_bridge, upstream):
    upstream.reply(says(pause(0.6), "Late"))
    google = {"thinking_config": {"thinking_level": "high"}}
    assert answer_of(direct_bridge(GEMINI_CLI_TIMEOUT=0.2).chat(google=google)) == "Late"
