"""Many embeddings, and many large bodies, at once."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from tests.standin.replies import vector_for
from tests.support import made_up_secrets as made_up
from tests.support.bridge import CHAT, answer_of, chat_body, error_of, eventually, user
from tests.support.samples import result, tool
from tests.support.upstream import Hold, says

EMBEDDER = "gemini-embedding-001"


def embed(bridge, texts):
    return bridge.http.post("/v1/embeddings", json={"model": EMBEDDER, "input": texts})


def test_batches_go_at_once_within_their_slots_and_come_back_in_order(
    direct_bridge, upstream, monkeypatch
):
    holds, respond = [], upstream.server._respond

    def held(received):
        reply = respond(received)
        holds.append(Hold())
        return replace(reply, steps=[holds[-1], *reply.steps])

    bridge = direct_bridge(MAX_CONCURRENT_REQUESTS=6)
    monkeypatch.setattr(upstream.server, "_respond", held)
    texts = [f"text {number}" for number in range(350)]
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(embed, bridge, texts)
        eventually(lambda: len(holds) == 3)
        assert bridge.queue["active_requests"] == 3
        holds[2].release()
        eventually(lambda: len(holds) == 4)
        for hold in reversed(holds):
            hold.release()
        rows = answer.result().json()["data"]
    assert [row["index"] for row in rows] == list(range(350))
    assert [row["embedding"] for row in rows] == [vector_for(text) for text in texts]


def test_a_secret_that_a_later_batch_gives_away_is_masked_in_the_first(direct_bridge, upstream):
    secret = made_up.value_for("ALNUM", random.Random(44))
    texts = [f"Try {secret} there.", *["Filler"] * 400, f"API_TOKEN={secret}"]
    assert embed(direct_bridge(), texts).status_code == 200
    assert len(upstream.received) == 5
    assert not any(secret.encode() in received.raw for received in upstream.received)


def test_a_cap_that_stops_some_batches_fails_the_whole_request(direct_bridge, upstream):
    bridge = direct_bridge(DAILY_BUDGET_USD=0.01)
    assert error_of(embed(bridge, ["word " * 300] * 1000)) == (429, "budget_exceeded")
    assert 0 < len(upstream.received) < 10


def test_large_bodies_wait_for_room_but_no_small_one_or_another_clients(direct_bridge, upstream):
    bridge = direct_bridge(MAX_BODY_BYTES=2_000_000)
    body = chat_body("word " * 380_000, tools=[tool()])
    hold = Hold()
    upstream.reply(*[says(hold, "Late")] * 3)
    leaver = bridge.begin(body)
    eventually(lambda: len(upstream.received) == 1)
    with leaver, ThreadPoolExecutor(4) as pool:
        post = partial(bridge.http.post, CHAT, json=body, headers={"user-agent": ""})
        answers = [pool.submit(post) for _ in range(4)]
        eventually(lambda: len(upstream.received) == 3)
        time.sleep(0.5)
        assert answer_of(bridge.chat())
        assert len(upstream.received) == 4
        another = {"user-agent": "another-tool"}
        assert answer_of(bridge.http.post(CHAT, json=body, headers=another, timeout=20))
        leaver.close()
        eventually(lambda: len(upstream.received) == 7, 20)
        hold.release()
        assert all(answer_of(answer.result()) for answer in answers)


def test_a_large_body_waits_no_longer_than_the_queue_would(direct_bridge, upstream):
    bridge = direct_bridge(MAX_BODY_BYTES=2_000_000, QUEUE_TIMEOUT=0.5)
    body = chat_body("word " * 380_000, tools=[tool()])
    upstream.reply(*[says(Hold())] * 3)
    with bridge.begin(body), bridge.begin(body), bridge.begin(body):
        eventually(lambda: len(upstream.received) == 3)
        assert answer_of(bridge.http.post(CHAT, json=body, headers={"user-agent": ""}))
    assert "waited for room" in bridge.command("status", "--requests").stdout


def test_an_integer_beyond_64_bits_passes_in_a_history(either, upstream):
    function = {"name": "weather", "arguments": json.dumps({"city": 2**70})}
    call = {"role": "assistant", "tool_calls": [{"id": "one", "function": function}]}
    assert answer_of(either.chat(messages=[user("Hi"), call, result("one", "Cold")]))
    assert upstream.body["contents"][1]["parts"][0]["functionCall"]["args"] == {"city": 2**70}
