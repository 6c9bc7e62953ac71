"""No secret reaches the stand-in on any route, and callers get the real values back."""

import base64
import json
import random
import sys

import pytest
from google.genai import types

from geminibridge.policy.masking.placeholders import PLACEHOLDER
from tests.e2e.dialects.test_gemini_files import sdk_for
from tests.e2e.server.test_client_tokens import added, chat_as
from tests.e2e.server.test_inspector import report_on
from tests.standin.replies import chunk
from tests.support import made_up_secrets as made_up
from tests.support.bridge import (
    FLASH,
    GEMINI_KEY,
    TOKEN,
    answer_of,
    error_of,
    eventually,
    user,
)
from tests.support.samples import ONE_CONVERSATION, result, tool
from tests.support.upstream import BAD_KEY, calls, function_call, says, thought

SECRET = made_up.value_for("ALNUM", random.Random(3))
LINE = f"API_TOKEN={SECRET}"
IN_BASE64 = base64.b64encode(LINE.encode()).decode()
MODEL = f"/v1beta/models/{FLASH}"
UNKNOWN = "SECRET_MASKED_" + "0123456789ab" + "_USE_AS_IS"


def placeholder_in(received):
    return PLACEHOLDER.search(received.raw.decode())[0]


def repeats_it_in_pieces(received):
    placeholder = placeholder_in(received)
    return says("It is " + placeholder[:9], placeholder[9:30], placeholder[30:] + ".")


@pytest.fixture(autouse=True)
def no_secret_left(upstream):
    yield
    for sent in upstream.received:
        assert SECRET.encode() not in sent.raw
        assert IN_BASE64.encode() not in sent.raw


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ONE_CONVERSATION)
def test_each_dialect_on_both_routes(either, upstream, path, stream):
    body = json.dumps({"model": FLASH, "stream": stream, **ONE_CONVERSATION[path]})
    for text in ("Be brief.", "Here?", "Oslo", "Cold", "Looks it up."):
        body = body.replace(text, LINE)
    upstream.reply(repeats_it_in_pieces)
    response = either.http.post(path, content=body)
    assert (SECRET in response.text, "MASKED" in response.text) == (True, False)
    assert len(PLACEHOLDER.findall(upstream.last.raw.decode())) == 5


def parts(*parts):
    return {"contents": [{"role": "user", "parts": list(parts)}]}


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/embeddings", {"model": "gemini-embedding-2", "input": LINE}),
        ("/v1/completions", {"model": FLASH, "prompt": f"{LINE}\n", "suffix": f"\n{SECRET}"}),
        ("/api/generate", {"model": FLASH, "prompt": "Hi", "options": {"stop": [LINE]}}),
        (f"{MODEL}:countTokens", parts({"text": LINE})),
        (f"{MODEL}:generateContent", parts({"text": LINE})),
        ("/v1beta/cachedContents", {"model": FLASH, **parts({"text": LINE})}),
        ("/v1beta/interactions", {"model": FLASH, "input": LINE}),
        (
            "/v1beta/models/gemini-embedding-2:embedContent",
            {"content": {"parts": [{"text": LINE}]}},
        ),
        (
            "/v1/chat/completions",
            {
                "model": FLASH,
                "messages": [user("Hi")],
                "response_format": {
                    "type": "json_schema",
                    "json_schema": {"name": "a", "schema": {"type": "string", "enum": [LINE]}},
                },
            },
        ),
    ],
)
def test_every_other_way_out(bridge, upstream, path, body):
    assert bridge.http.post(path, json=body).is_success
    assert placeholder_in(upstream.last)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_text_file_in_a_relayed_body(bridge, upstream, encoding):
    data = base64.b64encode(LINE.encode(encoding)).decode()
    body = parts({"inlineData": {"mimeType": "text/plain", "data": data}})
    assert bridge.http.post(f"{MODEL}:generateContent", json=body).is_success
    sent = base64.b64decode(upstream.body["contents"][0]["parts"][0]["inlineData"]["data"])
    assert PLACEHOLDER.fullmatch(sent.decode(encoding).removeprefix("API_TOKEN="))


def test_a_tool_loop_keeps_its_bytes_and_its_signature_and_outlasts_a_restart(
    direct_bridge, upstream
):
    bridge = direct_bridge()
    upstream.reply(lambda got: calls(function_call("weather", "c2ln", city=placeholder_in(got))))
    said = bridge.chat(LINE, tools=[tool()]).json()["choices"][0]["message"]
    (call,) = said["tool_calls"]
    assert json.loads(call["function"]["arguments"]) == {"city": SECRET}
    placeholder = placeholder_in(upstream.last)

    history = [user(LINE), said, result(call.pop("id"), "Cold")]  # as a client that strips ids
    assert answer_of(bridge.chat(messages=history, tools=[tool()]))
    (step,) = upstream.body["contents"][1]["parts"]
    assert step["thoughtSignature"] == "c2ln"
    assert step["functionCall"]["args"] == {"city": placeholder}
    bridge.stop()
    assert not bridge.files_holding(SECRET)
    assert answer_of(bridge.start().chat(messages=history, tools=[tool()]))
    assert PLACEHOLDER.findall(upstream.last.raw.decode()) == [placeholder] * 2


def test_a_relayed_function_response_is_judged_by_its_fields(bridge, upstream):
    upstream.reply(calls(function_call("weather")), repeats_it_in_pieces)
    with sdk_for(bridge) as client:
        config = {"tools": [{"function_declarations": [{"name": "weather"}]}]}
        chat = client.chats.create(model=FLASH, config=config)
        (call,) = chat.send_message("Hi").function_calls
        reply = types.FunctionResponse(id=call.id, name="weather", response={"apiKey": SECRET})
        pieces = chat.send_message_stream(types.Part(function_response=reply))
        assert "".join(piece.text or "" for piece in pieces) == f"It is {SECRET}."


def test_an_unknown_placeholder_reaches_no_tool_on_any_route(bridge, upstream):
    upstream.always = calls(function_call("weather", city=UNKNOWN))
    assert error_of(bridge.chat(tools=[tool()])) == (502, "damaged_placeholder")
    assert len(upstream.received) == 3
    relayed = bridge.http.post(f"{MODEL}:generateContent", json=parts({"text": "Hi"}))
    call = {"type": "function_call", "id": "a", "name": "weather", "arguments": {"c": UNKNOWN}}
    upstream.interactions.script += [{"steps": [call]}] * 3
    interaction = bridge.http.post("/v1beta/interactions", json={"model": FLASH, "input": "Hi"})
    for response in (relayed, interaction):
        assert (response.status_code, UNKNOWN in response.text) == (502, False)


def test_a_relayed_stream_is_asked_again_after_its_thoughts(bridge, upstream):
    upstream.reply(
        says(thought("Hmm."), chunk(function_call("weather", city=UNKNOWN))),
        calls(function_call("weather", city="Oslo")),
    )
    stream = bridge.http.post(f"{MODEL}:streamGenerateContent?alt=sse", json=parts({"text": "Hi"}))
    assert [word in stream.text for word in ("Hmm.", "Oslo", UNKNOWN, "error")] == [1, 1, 0, 0]


def test_it_is_told_everywhere_and_can_be_turned_off(direct_bridge, upstream):
    bridge = direct_bridge()
    bridge.http.post("/ui/api/inspector", json={"on": True})
    upstream.reply(repeats_it_in_pieces)
    report = json.dumps(report_on(bridge, bridge.chat(f"{LINE} {GEMINI_KEY} {TOKEN}")))
    assert len(set(PLACEHOLDER.findall(upstream.last.raw.decode()))) == 3
    assert (placeholder_in(upstream.last) in report, SECRET in report) == (True, False)
    counts = "2 known values, 1 named secret"
    shown = bridge.command("status", "--requests").stdout
    assert f"masking is on; masked so far: {counts}" in shown
    assert f"Secrets were masked: {counts}." in shown
    assert 'masked_secrets_total{kind="named secret"} 1' in bridge.http.get("/metrics").text

    client = added(bridge, "open")
    bridge.command("client", "set", "open", "--no-mask-secrets")
    assert chat_as(client, bridge, LINE).is_success
    assert SECRET.encode() in upstream.received.pop().raw
    bridge.edit_settings("MASK_SECRETS=false")
    assert answer_of(bridge.chat(LINE))
    assert SECRET.encode() in upstream.received.pop().raw


def test_if_masking_fails_nothing_is_sent(direct_bridge, upstream):
    bridge = direct_bridge()
    (bridge.state / "mask-key.json").write_text("damaged")
    refused = bridge.chat(LINE)
    assert (refused.status_code, "mask-key.json" in refused.text) == (500, True)
    assert not upstream.received


def test_the_key_comes_from_a_command_and_again_after_a_refusal(new_bridge, upstream, tmp_path):
    (vault := tmp_path / "my vault").write_text("first-key\nnotes\n")
    command = f'"{sys.executable}" -c "import sys; print(open(sys.argv[1]).read())" "{vault}"'
    bridge = new_bridge(BACKEND="gemini-api", GEMINI_API_KEY=None, GEMINI_API_KEY_COMMAND=command)
    assert answer_of(bridge.start().chat())
    vault.write_text("second-key")
    upstream.reply(BAD_KEY)
    assert answer_of(bridge.chat())
    keys = [sent.headers["x-goog-api-key"] for sent in upstream.received]
    assert keys == ["first-key", "first-key", "second-key"]
    assert not bridge.files_holding("second-key")

    vault.unlink()
    upstream.reply(BAD_KEY)
    bridge.chat()
    problem = "GEMINI_API_KEY_COMMAND ended with status 1"
    assert problem in eventually(lambda: bridge.http.get("/ready").json().get("message"))
    assert problem in bridge.command("doctor").stdout
