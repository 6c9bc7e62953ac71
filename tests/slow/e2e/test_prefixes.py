"""Each request extends the one before, also after a restart, or its changes say why not."""

import json
import re

import pytest

from geminibridge.detection.values import is_strong
from geminibridge.policy.masking.placeholders import PLACEHOLDER
from tests.standin.implicit_cache import prompt_of
from tests.standin.loopback import Reply
from tests.standin.replies import chunk
from tests.support.bridge import CHAT, FLASH, OLDER_FLASH, answer_of, eventually, user
from tests.support.samples import PNG_URL, result, tool
from tests.support.upstream import calls, function_call, says

TASK = "Look up the weather.\nDB_PASSWORD=hunter2"
SCHEMA = tool()["function"]["parameters"]


def chat_step(answer):
    message = answer["choices"][0]["message"]
    [call] = message["tool_calls"]
    return [message, result(call["id"], "Cold")]


def responses_step(answer):
    [call] = [item for item in answer["output"] if item["type"] == "function_call"]
    return [call, {"type": "function_call_output", "call_id": call["call_id"], "output": "Cold"}]


def anthropic_step(answer):
    [call] = [block for block in answer["content"] if block["type"] == "tool_use"]
    done = {"type": "tool_result", "tool_use_id": call["id"], "content": "Cold"}
    return [{"role": "assistant", "content": [call]}, user([done])]


def ollama_step(answer):
    """It keeps no id, so the call is found by its content."""
    function = answer["message"]["tool_calls"][0]["function"]
    call = {"function": {"name": function["name"], "arguments": function["arguments"]}}
    return [{"role": "assistant", "tool_calls": [call]}, {"role": "tool", "content": "Cold"}]


DIALECTS = {
    CHAT: ("messages", {"tools": [tool()]}, chat_step),
    "/v1/responses": (
        "input",
        {"tools": [{"type": "function", **tool()["function"]}]},
        responses_step,
    ),
    "/v1/messages": (
        "messages",
        {"tools": [{"name": "weather", "input_schema": SCHEMA}], "max_tokens": 9000},
        anthropic_step,
    ),
    "/api/chat": ("messages", {"tools": [tool()], "stream": False}, ollama_step),
}


def with_the_password(received):
    placeholder = PLACEHOLDER.search(received.raw.decode())[0]
    return calls(function_call("weather", city=f"Oslo, as {placeholder}"))


def token_of(bridge, name):
    return {"authorization": f"Bearer {bridge.command('client', 'add', name).stdout.strip()}"}


def restart(bridge):
    bridge.stop()
    bridge.start()


def test_signatures_ids_keys_and_masking_outlast_a_restart_in_every_dialect(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", OTHER_KEY="canary-other-key-1234")
    keys = 'api_key_env = ["GEMINI_API_KEY", "OTHER_KEY"]'
    bridge.own("geminibridge.toml").write_text(
        f'[providers.gemini-api]\ntype = "gemini-api"\n{keys}'
    )
    bridge.start()
    upstream.always = with_the_password
    picture = {"type": "image_url", "image_url": PNG_URL}
    histories = {path: [user(f"{path}: {TASK}")] for path in DIALECTS}
    histories["/api/chat"].append(user([picture]))
    sent = {path: [] for path in DIALECTS}
    for step in range(4):
        if step == 2:
            restart(bridge)
        for path in sorted(DIALECTS, reverse=step >= 2):  # so that no key is right by its turn
            field, more, next_messages = DIALECTS[path]
            reply = bridge.http.post(path, json={"model": FLASH, field: histories[path], **more})
            assert "Oslo, as hunter2" in reply.text
            histories[path] += next_messages(reply.json())
            sent[path].append(upstream.last)
    for requests in sent.values():
        prompts = [prompt_of(request) for request in requests]
        assert all(prompts[step + 1].startswith(prompts[step]) for step in range(3))
        assert "skip_thought_signature" not in prompts[-1]
        assert "hunter2" not in prompts[-1]
        assert len({request.headers["x-goog-api-key"] for request in requests}) == 1
    signatures = re.findall(r'"thoughtSignature": "([^"]+)"', prompts[-1])
    bridge.stop()
    assert len(signatures) == 3
    assert bridge.files_holding("Look up the weather", "Oslo", "hunter2", *signatures) == []


def test_a_text_answers_signature_comes_back_to_its_own_client_alone(direct_bridge, upstream):
    bridge = direct_bridge()
    own, other = token_of(bridge, "own"), token_of(bridge, "other")
    bridge.http.post(CHAT, json={"model": FLASH, "messages": [user("Hi")]}, headers=own)
    restart(bridge)
    messages = [user("Hi"), {"role": "assistant", "content": "Hello there."}, user("More")]
    for headers in (other, own):
        bridge.http.post(CHAT, json={"model": FLASH, "messages": messages}, headers=headers)
        assert (b"thoughtSignature" in upstream.last.raw) == (headers is own)


@pytest.mark.parametrize("value", ["hunter2", "k3Jv9QpLm2-Xw8RtYz5Bn"], ids=["weak", "strong"])
def test_a_restored_secret_stays_masked_at_a_bridge_that_never_saw_it(
    direct_bridge, upstream, value
):
    first = direct_bridge()
    second = direct_bridge(GEMINIBRIDGE_HOME=first.state)
    upstream.always = lambda received: says(
        f"It is {PLACEHOLDER.search(received.raw.decode())[0]}."
    )
    summaries = [answer_of(first.chat(f"DB_PASSWORD={value}"))]
    summaries += [answer_of(second.chat("DB_PASSWORD=swordfish"))]  # which must erase nothing
    assert summaries == [f"It is {value}.", "It is swordfish."]
    restart(first)
    for bridge in (first, second):
        wrapped = f"Summary: {summaries[0]} Go on." if is_strong(value) else summaries[0]
        assert answer_of(bridge.chat(messages=[user(wrapped), user(summaries[1])])) == summaries[0]
        assert not re.search(f"{value}|swordfish", upstream.last.raw.decode())
    assert first.files_holding(value, "swordfish") == []

    [record] = first.state.glob("echoes/*.json")
    record.write_text("damaged")
    sent = len(upstream.received)
    assert "echoes/" in first.chat(summaries[0]).json()["error"]["message"]
    assert len(upstream.received) == sent


def test_a_conversation_that_runs_alike_leaves_the_others_signature(bridge, upstream):
    for signature in ("Zmlyc3Q=", "c2Vjb25k"):
        answer = chunk({"text": "Hello there.", "thoughtSignature": signature}, finish="STOP")
        upstream.reply(Reply([answer]))
        bridge.chat(messages=history("Twin", 0))
        bridge.chat(messages=history("Twin", 1))
        assert b'"thoughtSignature":"Zmlyc3Q="' in upstream.last.raw


def complaints(bridge, reply):
    assert reply.is_success, reply.text
    wanted = reply.headers["x-request-id"]

    def entry():
        requests = bridge.http.get("/ui/api/status").json()["recent"]
        return [request for request in requests if request["request_id"] == wanted]

    changes = eventually(entry)[0]["changes"]
    return [change.rpartition(": ")[2] for change in changes if "does not extend" in change]


def history(opening, turns, second="Go on."):
    messages = [user(opening)]
    for number in range(turns):
        answer = {"role": "assistant", "content": "Hello there."}
        messages += [answer, user(second if number == 0 else f"Step {number}")]
    return messages


SYSTEM = {"role": "system", "content": "Be brief."}
CHANGES = {
    "the tool changed the tools.": lambda body: body | {"tools": [tool()]},
    "the tool changed the model.": lambda body: body | {"model": OLDER_FLASH},
    "the tool changed the system text.": lambda body: (
        body | {"messages": [SYSTEM, *body["messages"]]}
    ),
    "the tool changed an earlier turn, number 3.": lambda body: (
        body | {"messages": history(body["messages"][0]["content"], 3, second="Edited.")}
    ),
}


@pytest.mark.parametrize("complaint", CHANGES)
def test_what_the_tool_changed_is_named(bridge, complaint):
    for turns in range(3):
        body = {"model": FLASH, "messages": history(complaint, turns)}
        assert complaints(bridge, bridge.http.post(CHAT, json=body)) == []
    body = CHANGES[complaint]({"model": FLASH, "messages": history(complaint, 3)})
    assert complaints(bridge, bridge.http.post(CHAT, json=body)) == [complaint]


def test_a_search_that_the_tool_adds_is_its_doing(bridge):
    bridge.chat(messages=history("Search", 1))
    reply = bridge.chat(messages=history("Search", 2), web_search_options={})
    assert complaints(bridge, reply) == ["the tool changed the tools."]


def test_a_branch_and_another_conversation_that_opens_alike_are_no_break(bridge):
    side_request = [*history("Alike", 1), {"role": "assistant", "content": "Yes"}, user("Title?")]
    for messages in (
        history("Alike", 0),
        [SYSTEM, *history("Alike", 0)],
        history("Alike", 1),
        side_request,
        history("Alike", 2),
    ):
        assert complaints(bridge, bridge.chat(messages=messages)) == []


def test_the_owners_window_is_named_and_a_clients_token_has_none(direct_bridge):
    bridge = direct_bridge()
    for headers, expected in (
        ({}, ["the bridge moved the history window."]),
        (token_of(bridge, "a"), []),
    ):
        for turns in (9, 10, 11):
            body = {"model": FLASH, "messages": history("Long", turns)}
            reply = bridge.http.post(CHAT, json=body, headers=headers)
            assert complaints(bridge, reply) == (expected if turns > 9 else [])


def test_what_the_bridge_changed_is_named_also_after_a_restart(direct_bridge):
    bridge = direct_bridge()
    word = "k3Jv9QpLm2Xw8RtYz5Bn"
    messages = history(f"The word is {word}", 1)
    bridge.chat(messages=messages)
    restart(bridge)
    messages += [{"role": "assistant", "content": "Yes"}, user(f"API_TOKEN={word}")]
    assert complaints(bridge, bridge.chat(messages=messages)) == [
        "the bridge changed an earlier turn, number 1."
    ]
    bridge.edit_settings(f"FLASH_MODEL={OLDER_FLASH}")
    assert complaints(bridge, bridge.chat(messages=messages)) == ["the bridge changed the model."]


def test_a_relayed_signature_that_the_tool_dropped_is_its_doing(bridge, upstream):
    def contents(signature):
        answer = {"role": "model", "parts": [{"text": "Hello", **signature}]}
        return [{"parts": [{"text": "Relayed"}]}, answer, {"parts": [{"text": "More"}]}]

    upstream.always = says("Hi")
    path = f"/v1beta/models/{FLASH}:generateContent"
    bridge.http.post(path, json={"contents": contents({"thoughtSignature": "c2lnbmVk"})})
    reply = bridge.http.post(path, content=json.dumps({"contents": contents({})}))
    assert complaints(bridge, reply) == ["the tool changed an earlier turn, number 2."]
