"""Auth, the rate limiter, the queue and the deadlines."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from geminibridge import __version__
from tests.standin.loopback import Reply
from tests.support.bridge import CHAT, TOKEN, answer_of, chat_body, error_of, events_in, eventually
from tests.support.samples import tool
from tests.support.upstream import Hold, says


@pytest.mark.parametrize(
    ("header", "code", "message"),
    [
        (None, "missing_auth_header", "Missing authorization header"),
        ("Basic abc", "invalid_auth_header", "Invalid authorization header format"),
        ("Bearer", "invalid_auth_header", "Invalid authorization header format"),
        (TOKEN, "invalid_auth_header", "Invalid authorization header format"),
        ("Bearer wrong", "invalid_token", "Invalid bearer token"),
        (f"Bearer {TOKEN[:-1]}", "invalid_token", "Invalid bearer token"),
        (f"Bearer {TOKEN}x", "invalid_token", "Invalid bearer token"),
    ],
)
def test_the_three_auth_errors(bridge, upstream, header, code, message):
    headers = {"authorization": header} if header else {}
    response = bridge.anonymous("POST", CHAT, headers, json=chat_body())
    assert response.status_code == 401
    assert response.json() == {
        "error": {"message": message, "type": "authentication_error", "code": code, "param": None}
    }
    assert response.headers["x-request-id"]
    assert not upstream.received


def test_unknown_paths_and_methods_answer_in_json(bridge):
    assert error_of(bridge.http.get("/v1/nothing")) == (404, "not_found")
    assert error_of(bridge.http.get(CHAT)) == (405, "method_not_allowed")
    assert isinstance(bridge.http.get("/api/nothing").json()["error"], str)
    assert bridge.http.get("/v1/messages/nothing").json()["error"]["type"] == "not_found_error"


def test_health_and_the_three_buckets(direct_bridge):
    bridge = direct_bridge(RATE_LIMIT_MAX_REQUESTS=2)
    assert bridge.anonymous("GET", "/health").json() == {
        "status": "healthy",
        "service": "GeminiBridge Python",
        "version": "2.0.0",
        "release": __version__,
        "queue": {
            "active_requests": 0,
            "queued_requests": 0,
            "total_processed": 0,
            "average_wait_time_ms": 0,
            "max_concurrent": 5,
        },
    }
    guesses = [bridge.anonymous("GET", "/v1/models").status_code for _ in range(3)]
    assert guesses == [401, 401, 429]

    allowed = [bridge.chat(), bridge.chat()]
    assert [response.headers["x-ratelimit-remaining"] for response in allowed] == ["1", "0"]
    refused = bridge.http.post(CHAT, json=chat_body(), headers={"x-forwarded-for": "192.0.2.1"})
    assert error_of(refused) == (429, "rate_limit_exceeded")
    assert refused.json()["error"]["message"] == "Rate limit exceeded. Please try again later."
    assert 1 <= int(refused.headers["retry-after"]) <= 60
    assert refused.headers["x-ratelimit-limit"] == "2"

    assert "geminibridge_rate_limit_refusals_total 2.0" in bridge.http.get("/metrics").text
    assert [bridge.http.get("/api/tags").status_code for _ in range(20)] == [200] * 20
    assert bridge.http.get("/api/tags").status_code == 429
    assert {bridge.http.get("/health").status_code for _ in range(30)} == {200}


def test_the_queue_is_first_in_first_out_and_counts_truly(direct_bridge, upstream):
    bridge, hold = direct_bridge(MAX_CONCURRENT_REQUESTS=1), Hold()
    upstream.reply(says(hold, "First"))
    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(bridge.chat, "0")]
        eventually(lambda: upstream.received)
        for place in (1, 2, 3):
            answers.append(pool.submit(bridge.chat, str(place)))
            eventually(lambda place=place: bridge.queue["queued_requests"] == place)
        assert bridge.queue["active_requests"] == 1
        hold.release()
    assert [each.body["contents"][0]["parts"][0]["text"] for each in upstream.received] == [*"0123"]
    waits = [bridge.log_of(answer.result())["queue_wait_ms"] for answer in answers]
    assert bridge.queue["total_processed"] == 4
    assert waits[0] < waits[1]
    assert all(type(figure) is int for figure in bridge.queue.values())


def test_a_waiter_times_out_or_leaves_without_reaching_gemini(direct_bridge, upstream):
    bridge = direct_bridge(MAX_CONCURRENT_REQUESTS=1, QUEUE_TIMEOUT=1)
    upstream.reply(says(Hold()))
    with bridge.begin(chat_body()):
        eventually(lambda: upstream.received)
        bridge.begin(chat_body()).close()
        late = bridge.chat(stream=True)
    assert error_of(late) == (504, "queue_timeout")
    assert "QUEUE_TIMEOUT" in late.json()["error"]["message"]
    assert "x-should-retry" not in late.headers  # nothing was sent
    bridge.wait_until_idle()
    assert len(upstream.received) == 1
    assert answer_of(bridge.chat())


def test_each_deadline_is_a_504_and_hangs_up_on_google(new_bridge, upstream):
    """Only what must happen however slow the machine is. The unit tests have the rest."""
    bridge = new_bridge(GEMINI_CLI_TIMEOUT=4, REQUEST_TIMEOUT=6).start()
    upstream.always = Reply([Hold()])
    with ThreadPoolExecutor() as pool:
        agent = pool.submit(bridge.chat, stream=True, tools=[tool()])
        silent = bridge.chat(stream=True)
    assert error_of(silent) == (504, "timeout")
    assert "GEMINI_CLI_TIMEOUT" in silent.text
    assert "REQUEST_TIMEOUT" in events_in(agent.result())[-1]["error"]["message"]
    bridge.wait_until_idle()
    eventually(lambda: all(received.hung_up for received in upstream.received))


def test_settings_reach_the_request(direct_bridge, upstream):
    bridge = direct_bridge(
        MAX_HISTORY_MESSAGES=0, GEMINI_STORE_REQUESTS="true", PRO_MODEL="gemini-2.5-pro"
    )
    bridge.chat(model="gpt-4", messages=[{"role": "user", "content": "Hi"}] * 151)
    assert "/gemini-2.5-pro:" in upstream.last.target
    assert len(upstream.body["contents"]) == 151
    assert "store" not in upstream.body
