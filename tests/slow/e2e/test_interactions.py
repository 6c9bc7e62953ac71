"""The Interactions API, with Google's own SDK."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import httpx
import pytest

from geminibridge.state.ownership import OwnershipFile
from geminibridge.vendors import FREE_MODELS
from tests.e2e.dialects.test_gemini_files import (
    KEYS,
    keys_sent,
    new_client,
    restart,
    sdk_for,
    upload,
)
from tests.standin.google import FILE_TOKENS
from tests.standin.loopback import NO_REPLY, Cut, Reply
from tests.support.bridge import FLASH, OLDER_FLASH, TOKEN, URL_KEY, error_of, eventually
from tests.support.interactions import USAGE, event, events_of, refused
from tests.support.upstream import Hold, pause

PATH = "/v1beta/interactions"
HI = {"model": "gemini", "input": "Hi"}
WEATHER = {"type": "function", "name": "weather", "parameters": {"type": "object"}}
FREE = "Quota exceeded for metric: generate_content_free_tier_requests, limit: "


def text_in(events):
    return "".join(each.delta.text for each in events if each.event_type == "step.delta")


def post(bridge, token=TOKEN, **fields):
    return bridge.anonymous("POST", PATH, {"x-goog-api-key": token}, json=HI | fields)


def booked(bridge):
    """Stops the bridge, and returns the ledger's rows."""
    bridge.stop()
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        database.row_factory = sqlite3.Row
        return [dict(each) for each in database.execute("SELECT * FROM attempts")]


@pytest.mark.parametrize(("version", "prefix"), [("v1", ""), ("v1beta", f"/k/{URL_KEY}")])
def test_a_turn_is_made_followed_up_read_and_deleted(bridge, upstream, version, prefix):
    with sdk_for(bridge, "none" if prefix else TOKEN, prefix, api_version=version) as client:
        first = client.interactions.create(**HI)
        assert first.output_text == "Hello there."
        assert upstream.body.items() >= {"model": FLASH, "input": "Hi"}.items()
        assert "store" not in upstream.body
        events = list(
            client.interactions.create(**HI, previous_interaction_id=first.id, stream=True)
        )
        assert text_in(events) == "Hello there."
        second = events[-1].interaction
        assert second.status == "completed"
        resumed = client.interactions.get(second.id, stream=True, last_event_id="2")
        assert text_in(resumed) == " there."
        assert client.interactions.get(first.id).output_text == "Hello there."
        client.interactions.delete(first.id)
    assert error_of(bridge.http.get(f"{PATH}/{first.id}")) == (404, "not_found")


def test_a_function_is_called_and_answered_on_the_default_backend(cli_bridge):
    with sdk_for(cli_bridge) as client:
        asked = client.interactions.create(**HI, tools=[WEATHER])
        (call,) = asked.steps
        assert (asked.status, call.arguments) == ("requires_action", {"city": "Oslo"})
        result = {"type": "function_result", "call_id": call.id, "result": "-3"}
        answered = client.interactions.create(
            model="gemini", input=[result], tools=[WEATHER], previous_interaction_id=asked.id
        )
        assert answered.output_text == "Found -3"


def test_one_client_cannot_reach_anothers(bridge, upstream):
    ann, bob = new_client(bridge, "ann"), new_client(bridge, "bob")
    with sdk_for(bridge, ann) as client:
        made, file = client.interactions.create(**HI).id, upload(client)
    sent, own = len(upstream.received), f"{PATH}/{made}"
    routes = [("GET", own), ("GET", f"{own}?stream=true"), ("POST", f"{own}/cancel")]
    for token in (bob, TOKEN):
        refusals = [
            *(bridge.anonymous(*e, {"x-goog-api-key": token}) for e in [*routes, ("DELETE", own)]),
            post(bridge, token, previous_interaction_id=made),
            post(bridge, token, previousInteractionId=made),
            post(bridge, token, previous_interaction_id=f"interactions/{made}"),
        ]
        assert set(map(error_of, refusals)) == {(404, "not_found")}
    assert post(bridge, bob, previous_interaction_id="made-elsewhere").status_code == 404
    step = {"type": "user_input", "content": [{"type": "document", "uri": file.uri}]}
    assert error_of(post(bridge, bob, input=[step])) == (403, "permission_denied")
    assert error_of(post(bridge, bob, environment="anns")) == (400, "invalid_request")
    assert len(upstream.received) == sent
    assert post(bridge, ann, input=[step], previous_interaction_id=made).is_success


def test_a_follow_up_uses_the_same_key_after_a_restart(direct_bridge, upstream):
    bridge = direct_bridge(GEMINI_API_KEY=KEYS[1])
    made = post(bridge).json()["id"]
    restart(bridge, *KEYS)
    upstream.interactions.script.append(refused(429, "too_many_requests", "Slow down."))
    assert post(bridge, model=OLDER_FLASH).is_success  # the latest is now the other key's
    assert post(bridge, previous_interaction_id=made).is_success
    assert bridge.http.get(f"{PATH}/{made}").is_success
    assert keys_sent(upstream, 2) == {KEYS[1]}


def test_each_hop_is_booked_once_however_often_it_is_read(direct_bridge, upstream):
    bridge = direct_bridge()
    made = post(bridge).json()["id"]
    assert post(bridge, stream=True, previous_interaction_id=made).text.endswith("[DONE]\n\n")
    for query in ("", "?stream=true"):
        assert "Hello" in bridge.http.get(f"{PATH}/{made}{query}").text
    searched = USAGE | {"grounding_tool_count": [{"type": "google_search", "count": 2}]}
    upstream.interactions.script += [{"service_tier": "flex"}, {"usage": searched}]
    assert post(bridge, service_tier="flex").is_success
    assert post(bridge, model="gemini:search").is_success
    assert upstream.body["tools"] == [{"type": "google_search"}]
    assert "700 tokens in, 50 out, $" in bridge.command("status", "--requests").stdout
    rows = booked(bridge)
    assert [(each["input_tokens"], each["output_tokens"]) for each in rows] == [(700, 50)] * 4
    flex, whole, streamed, search = sorted(each["charged_usd"] for each in rows)
    assert 0 < 2 * flex == pytest.approx(whole) == streamed
    assert search > whole


def test_a_stored_answer_is_counted_though_its_caller_leaves(direct_bridge, upstream):
    bridge, hold = direct_bridge(), Hold()
    upstream.interactions.script.append(
        lambda made, _: Reply([*events_of(made)[:3], hold, *events_of(made)[3:]])
    )
    with bridge.http.stream("POST", PATH, json=HI | {"stream": True}) as response:
        next(response.iter_lines())
    eventually(lambda: any("interactions" in str(each) for each in bridge.logs()))
    hold.release()
    bridge.wait_until_idle()
    assert [(e["input_tokens"], e["output_tokens"]) for e in booked(bridge)] == [(700, 50)]


def test_an_unstored_answer_ends_when_its_caller_leaves(bridge, upstream):
    upstream.interactions.script.append(lambda made, _: Reply([*events_of(made)[:3], Hold()]))
    with bridge.http.stream("POST", PATH, json=HI | {"stream": True, "store": False}) as response:
        next(response.iter_lines())
    assert eventually(lambda: upstream.last.hung_up)


def test_a_cap_holds_and_refuses_what_it_could_not_see(direct_bridge, upstream):
    bridge = direct_bridge(DAILY_BUDGET_USD=0.0001)
    for unseen in (
        {"background": True},
        {"model": None, "agent": "deep-research"},
        {"service_tier": "deferred"},
        {"tools": [{"type": "google_maps"}]},
    ):
        refusal = post(bridge, **unseen)
        assert (refusal.status_code, "cannot price" in refusal.text) == (400, True)
    made = post(bridge).json()["id"]
    refusal = post(bridge, previous_interaction_id=made)
    assert (refusal.status_code, "DAILY_BUDGET_USD" in refusal.text) == (429, True)
    assert len(upstream.received) == 1
    assert bridge.http.get(f"{PATH}/{made}").is_success


def test_without_a_cap_an_agent_runs_in_the_background_and_is_cancelled(bridge):
    with sdk_for(bridge) as client:
        run = client.interactions.create(agent="deep-research", input="Hi", background=True)
        assert run.status == "in_progress"
        assert client.interactions.cancel(run.id).status == "cancelled"


@pytest.mark.parametrize(
    "ending",
    [
        [],
        [pause(0.05), Cut()],
        [event("interaction.status_update", status="budget_exceeded")],
        [event("error", error={"code": "api_error", "message": "Internal error."})],
        [event("interaction.completed", interaction={"id": "a", "status": "failed"})],
    ],
)
def test_a_failed_stream_never_looks_finished(bridge, upstream, ending):
    upstream.interactions.script.append(lambda made, _: Reply([*events_of(made)[:3], *ending]))
    seen = []
    with sdk_for(bridge) as client, pytest.raises(Exception, match=r"(?i)connection"):
        events = client.interactions.create(**HI, stream=True, store=False)
        seen.extend(each.event_type for each in events)
    assert seen == ["interaction.created", "step.start", "step.delta", "error"]
    assert len(upstream.received) == 1


def test_a_whole_answer_that_failed_keeps_its_status(bridge, upstream):
    upstream.interactions.script.append({"status": "failed"})
    assert (post(bridge).json()["status"], len(upstream.received)) == ("failed", 1)


def test_a_minutes_quota_is_waited_out_even_after_the_stream_opens(direct_bridge, upstream):
    error = {"code": "too_many_requests", "message": f"{FREE}5. Please retry in 0.2s."}
    upstream.interactions.script.append(
        lambda made, _: Reply([events_of(made)[0], event("error", error=error)])
    )
    text = post(direct_bridge(), stream=True, tools=[WEATHER]).text
    assert (text.count("event: interaction.created"), len(upstream.received)) == (1, 2)
    assert text.endswith("[DONE]\n\n")


def test_a_free_key_steps_down(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.interactions.script.append(refused(429, "quota_exceeded", f"{FREE}20."))
    answer = post(bridge)
    assert answer.json()["model"] == FREE_MODELS[1]
    assert answer.headers["x-geminibridge-fallback"] == f"{FLASH} is out for the day"


def test_a_clients_own_model_and_a_names_effort_are_followed(bridge, upstream):
    pinned = new_client(bridge, "pinned", model=OLDER_FLASH)
    assert post(bridge, pinned, model="gemini-low", generation_config={"seed": 1}).is_success
    config = {"seed": 1, "thinking_level": "low"}
    assert upstream.body == {"model": OLDER_FLASH, "input": "Hi", "generation_config": config}
    assert post(bridge, pinned, model=None, agent="deep-research").status_code == 400


def test_refusals_have_this_apis_shape(bridge):
    assert error_of(post(bridge, "wrong")) == (401, "authentication")
    assert error_of(post(bridge, colour="red")) == (400, "parameter_unknown")
    for wrong in ({"model": None}, {"agent": "a"}, {"background": "true"}, {"tools": [{}]}):
        assert error_of(post(bridge, **wrong)) == (400, "invalid_request")


def test_vertex_is_told_what_can_serve_it(new_bridge, upstream):
    refusal = post(new_bridge(BACKEND="vertex", GOOGLE_API_KEY="a-key").start())
    assert (refusal.status_code, "generateContent" in refusal.text) == (400, True)
    assert not upstream.received


def cut_short(made, _):
    return Reply([*events_of(made)[:3], pause(0.05), Cut()])


def test_a_stored_stream_that_is_cut_is_followed_to_its_end(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.interactions.script.append(cut_short)
    with sdk_for(bridge) as client:
        assert text_in(client.interactions.create(**HI, stream=True)) == "Hello there."
    assert [each.method for each in upstream.received] == ["POST", "GET"]
    assert [(e["input_tokens"], e["output_tokens"]) for e in booked(bridge)] == [(700, 50)]


def test_a_video_whose_counts_never_come_is_sized_by_google(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.interactions.script.append(cut_short)
    video = {"type": "video", "uri": "https://youtu.be/a"}
    with pytest.raises(httpx.HTTPError):
        post(bridge, input=[video], stream=True, store=False)
    (row,) = booked(bridge)
    assert row["input_tokens"] >= FILE_TOKENS


def test_a_run_that_may_have_begun_is_not_begun_again(direct_bridge, upstream):
    upstream.interactions.always = lambda *_: NO_REPLY
    bridge = direct_bridge(DISCOVER_MODELS=0)
    assert post(bridge, model=None, agent="deep-research", background=True).status_code == 502
    assert len(upstream.received) == 1


def test_nothing_more_is_sent_for_a_caller_that_has_left(bridge, upstream):
    hold, refusal = Hold(), refused(429, "too_many_requests", f"{FREE}5. Please retry in 0.1s.")
    upstream.interactions.script.append(replace(refusal, steps=[hold, *refusal.steps]))
    logged = len(bridge.logs("request"))
    with bridge.begin(HI | {"tools": [WEATHER]}, PATH):
        eventually(lambda: upstream.received)
    eventually(lambda: len(bridge.logs("request")) > logged)
    hold.release()
    bridge.wait_until_idle()
    assert len(upstream.received) == 1


def test_a_prompt_above_a_minutes_quota_is_too_long(direct_bridge, upstream):
    words = "Quota exceeded for metric: free_tier_input_token_count, limit: 1000. Retry in 1s."
    upstream.interactions.always = refused(429, "too_many_requests", words)
    refusal = post(direct_bridge(), input="word " * 5000, tools=[WEATHER])
    assert (refusal.status_code, len(upstream.received)) == (400, 1)
    assert "exceeds the maximum number of tokens" in refusal.text


def test_a_working_directory_is_refused_here_too(bridge):
    assert bridge.http.post(PATH, json=HI, headers={"x-working-directory": "/"}).status_code == 400


def failing_with(code, message="No."):
    error = event("error", error={"code": code, "message": message})
    return lambda made, _: Reply([events_of(made)[0], error])


@pytest.mark.parametrize("code", ["prohibited_content", "safety", "not_invented_yet"])
def test_a_block_or_an_unknown_code_is_one_send_and_no_outage(direct_bridge, upstream, code):
    bridge, upstream.interactions.always = direct_bridge(), failing_with(code)
    with sdk_for(bridge) as client:  # with its own retries
        for _ in range(6):
            with pytest.raises(Exception, match=code) as refusal:
                list(client.interactions.create(**HI, stream=True))
            assert refusal.value.status_code == 400
    assert len(upstream.received) == 6
    assert bridge.http.get("/ready").is_success


@pytest.mark.parametrize("code", ["too_many_requests", "quota_exceeded"])
def test_a_token_quota_in_words_is_an_overflow_too(direct_bridge, upstream, code):
    words = "Rate limit exceeded for model (limit: 1,000 input tokens per minute). Retry in 1s."
    upstream.interactions.always = refused(429, code, words)
    refusal = post(direct_bridge(), input="word " * 5000, tools=[WEATHER])
    assert (refusal.status_code, len(upstream.received)) == (400, 1)
    assert "exceeds the maximum number of tokens" in refusal.text


@pytest.mark.parametrize(
    "wish", [{"response_format": {"type": "video"}}, {"response_modalities": ["video"]}]
)
def test_a_video_may_be_long_in_coming(direct_bridge, upstream, wish):
    upstream.interactions.always = lambda made, _: Reply([pause(2), *events_of(made)])
    assert post(direct_bridge(GEMINI_CLI_TIMEOUT=1), stream=True, **wish).text.endswith(
        "[DONE]\n\n"
    )


def test_a_videos_tokens_have_their_own_price(direct_bridge, upstream):
    bridge, counts = direct_bridge(), {"total_input_tokens": 10, "total_output_tokens": 58_000}
    by_kind = {"output_tokens_by_modality": [{"modality": "video", "tokens": 58_000}]}
    video = {"type": "model_output", "content": [{"type": "video", "data": "AAAA"}]}
    upstream.interactions.script += [
        {"usage": counts},
        {"usage": counts | by_kind},
        {"usage": counts, "steps": [video]},
    ]
    for _ in range(3):
        assert post(bridge, model="gemini-omni-flash-preview").is_success
    text, itemised, unitemised = sorted(each["charged_usd"] for each in booked(bridge))
    assert 1.5 * text < itemised == unitemised


def test_a_cache_that_is_turned_off_needs_no_price(direct_bridge):
    assert post(direct_bridge(DAILY_BUDGET_USD=5), cache_control={"mode": "off"}).is_success


def test_a_resumed_interaction_is_recorded_at_its_final_size(bridge, upstream):
    upstream.interactions.script.append(cut_short)
    with sdk_for(bridge) as client:
        created, *_ = client.interactions.create(**HI, stream=True)
    owners = OwnershipFile(bridge.state / "ownership.sqlite3")
    assert owners.get(f"interactions/{created.interaction.id}").tokens == 750


def test_text_near_a_minutes_quota_is_counted_before_it_is_called_too_long(bridge, upstream):
    words = "Quota exceeded for metric: free_tier_input_token_count, limit: 1000. Retry in 1s."
    upstream.interactions.always = refused(429, "too_many_requests", words)
    post(bridge, input="word " * 1000)
    assert upstream.last.target.endswith(":countTokens")


def test_a_silent_think_is_not_cut_and_one_that_runs_out_of_time_is_charged(
    direct_bridge, upstream
):
    def thinks(seconds):
        return lambda made, _: Reply([events_of(made)[0], pause(seconds), *events_of(made)[1:]])

    upstream.interactions.script += [thinks(1), thinks(10)]
    bridge = direct_bridge(GEMINI_CLI_TIMEOUT=0.3, REQUEST_TIMEOUT=3)
    assert post(bridge, stream=True).text.endswith("[DONE]\n\n")
    with pytest.raises(httpx.RemoteProtocolError):  # which is how the SDKs learn of a late error
        post(bridge, stream=True)
    finished, cut = booked(bridge)
    assert cut["charged_usd"] > 5 * finished["charged_usd"]


@pytest.mark.parametrize("stream", [False, True])
def test_a_paid_answer_is_delivered_though_its_owner_cannot_be_written(
    direct_bridge, upstream, stream
):
    bridge = direct_bridge()
    mine, theirs = new_client(bridge, "mine"), new_client(bridge, "theirs")
    file = OwnershipFile(path := bridge.state / "ownership.sqlite3")
    file.get("")
    full = "CREATE TRIGGER full BEFORE INSERT ON names BEGIN SELECT RAISE(FAIL, 'Disk full'); END"
    with closing(sqlite3.connect(path)) as database, sdk_for(bridge, mine) as client:
        database.execute(full)
        made = client.interactions.create(**HI, stream=stream)
        first = list(made)[-1].interaction if stream else made
        assert (first.status, len(upstream.received)) == ("completed", 1)
        assert not post(bridge, theirs, previous_interaction_id=first.id).is_success
        assert post(bridge, mine, previous_interaction_id=first.id).is_success
        database.execute("DROP TRIGGER full")
    assert post(bridge, mine).is_success
    assert file.get(f"interactions/{first.id}")
