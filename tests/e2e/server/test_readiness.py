"""/ready, the metrics, `status` and `doctor` give one answer to "is it working?"."""

import re

import pytest

from geminibridge import __version__
from tests.standin.loopback import Reply
from tests.standin.replies import refusal
from tests.support.bridge import NOWHERE, answer_of, eventually
from tests.support.samples import tool
from tests.support.upstream import BAD_KEY, over_quota


def reason_everywhere(bridge):
    ready = bridge.anonymous("GET", "/ready").json()
    assert f'not_ready{{reason="{ready["reason"]}"}} 1' in bridge.http.get("/metrics").text
    for command in ("status", "doctor"):
        done = bridge.command(command)
        assert (done.returncode, ready["message"] in done.stdout) == (1, True), done.stdout
    health = bridge.anonymous("GET", "/health").json()
    assert (health["version"], health["release"]) == ("2.0.0", __version__)
    return ready["reason"]


def test_a_spent_cap(direct_bridge):
    bridge = direct_bridge()
    bridge.edit_settings("DAILY_BUDGET_USD=0")
    assert reason_everywhere(bridge) == "budget_spent"
    assert re.fullmatch(r"\d{4}-\d\d-\d\d 00:00", bridge.http.get("/ready").json()["until"])


def test_an_unreachable_upstream_is_noticed_and_recovers_with_no_caller(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", GOOGLE_GEMINI_BASE_URL=None)
    bridge.own(".env").write_text(f"GOOGLE_GEMINI_BASE_URL={NOWHERE}")
    assert "FIX  Ready: no (upstream_failing)" in bridge.command("doctor").stdout
    bridge.start(ready=False)
    eventually(lambda: not bridge.http.get("/ready").is_success)
    assert reason_everywhere(bridge) == "upstream_failing"
    bridge.edit_settings(f"GOOGLE_GEMINI_BASE_URL={upstream.url}")
    eventually(lambda: bridge.http.get("/ready").is_success)
    assert not upstream.received


def test_failures_in_a_row_count_and_a_callers_mistakes_do_not(direct_bridge, upstream):
    bridge = direct_bridge()
    for reply, is_ready in ((refusal(400, "Bad."), True), (refusal(500, "Broken."), False)):
        upstream.always = reply
        assert not any(bridge.chat().is_success for _ in range(3))
        assert bridge.http.get("/ready").json()["ready"] == is_ready
    upstream.reset()
    assert answer_of(bridge.chat())
    assert bridge.http.get("/ready").is_success


def test_a_refused_key(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.always = BAD_KEY  # on a slow machine, a probe comes before the test has ended
    bridge.chat()
    assert reason_everywhere(bridge) == "key_refused"
    assert "FIX  Credentials" in bridge.command("doctor").stdout
    (key,) = bridge.http.get("/ui/api/status").json()["keys"]
    assert (key["state"], key["until"]) == ("refused", None)


def test_status_shows_every_bridge_and_a_wait_for_quota_counts(direct_bridge, upstream):
    first = direct_bridge()
    second = direct_bridge(GEMINIBRIDGE_HOME=first.state)
    upstream.reply(over_quota(0.5))
    assert answer_of(second.chat(tools=[tool()]))
    assert second.queue["average_wait_time_ms"] >= 500
    shown = first.command("status").stdout
    assert (first.url in shown, second.url in shown) == (True, True)


@pytest.mark.parametrize(
    "reply",
    [
        refusal(400, "User location is not supported for the API use."),
        Reply([b"<html>Sign in to this network</html>"], 200, "text/html"),
    ],
)
def test_a_failure_that_no_retry_mends_counts_too(direct_bridge, upstream, reply):
    bridge, upstream.always = direct_bridge(), reply
    assert not any(bridge.chat().is_success for _ in range(3))
    assert bridge.http.get("/ready").json()["reason"] == "upstream_failing"


def test_a_bad_key_shows_before_any_caller_has_met_it(new_bridge, upstream):
    upstream.list_models = lambda _: BAD_KEY
    bridge = new_bridge(BACKEND="gemini-api")
    assert "FIX  Ready: no (key_refused)" in bridge.command("doctor").stdout
    bridge.start(ready=False)
    eventually(lambda: not bridge.http.get("/ready").is_success)
    assert reason_everywhere(bridge) == "key_refused"
    assert answer_of(bridge.chat())
    assert bridge.http.get("/ready").is_success


@pytest.mark.parametrize("status", [400, 403, 429])
def test_a_free_project_that_must_be_verified_is_a_refused_key(direct_bridge, upstream, status):
    bridge = direct_bridge()
    upstream.always = refusal(status, "Verify.", {"reason": "FREE_TIER_VERIFICATION_REQUIRED"})
    told = [bridge.chat().text]
    assert len(upstream.received) == 1  # later, a probe may follow
    told += [bridge.http.get("/ready").text, bridge.command("doctor").stdout]
    assert reason_everywhere(bridge) == "key_refused"
    for text in told:
        assert ("Verify its account" in " ".join(text.split()), "Correct" in text) == (True, False)
