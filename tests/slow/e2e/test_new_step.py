"""One new step sees the text of every kind of request and answer, on the default backend."""

import json
import sys

import pytest
from google.genai import types

from tests.e2e.dialects.test_gemini_files import sdk_for
from tests.e2e.server.test_inspector import report_on
from tests.standin.replies import chunk
from tests.support.bridge import FLASH, Bridge, answer_of, events_in
from tests.support.example_step import PLACEHOLDER, WORD
from tests.support.programs import ROOT
from tests.support.samples import ONE_CONVERSATION, PNG, tool
from tests.support.upstream import calls, function_call, says, thought

pytestmark = pytest.mark.xdist_group("new_step")

WITH_THE_STEP = f"""
import sys
sys.path.append({str(ROOT)!r})
from geminibridge.commands.cli import main
from geminibridge.wiring import engine
from tests.support.example_step import HideWord

def build_pipeline(*arguments, build=engine.build_pipeline):
    pipeline = build(*arguments)
    pipeline.append(HideWord())
    return pipeline

engine.build_pipeline = build_pipeline
main()
"""
QUESTION = f"How is {WORD}?"
# It ends in what could have become a placeholder, which must not be lost.
PIECES, ANSWER = ("Cold in HIDD", "EN_CITY. HID"), f"Cold in {WORD}. HID"
MODEL = f"/v1beta/models/{FLASH}"


@pytest.fixture(scope="module")
def hiding_bridge(tmp_path_factory, shared_upstream):
    with Bridge(tmp_path_factory.mktemp("step"), shared_upstream, DISCOVER_MODELS=0) as bridge:
        bridge.program = [sys.executable, "-c", WITH_THE_STEP]
        yield bridge.start()


@pytest.fixture
def bridge(hiding_bridge, upstream):
    """Every test must send the placeholder, and never the word."""
    yield hiding_bridge
    sent = [json.dumps(one.body, ensure_ascii=False) for one in upstream.received if one.raw]
    assert PLACEHOLDER in "".join(sent)
    assert WORD not in "".join(sent)
    assert not hiding_bridge.logs("bug")


@pytest.fixture
def google(bridge):
    with sdk_for(bridge) as client:
        yield client


@pytest.mark.parametrize("path", ONE_CONVERSATION)
def test_a_translated_conversation_in_each_dialect(bridge, upstream, path):
    body = json.dumps({"model": FLASH, "stream": False, **ONE_CONVERSATION[path]})
    texts = ("Be brief.", "Here?", "Oslo", "Cold", "Looks it up.")
    for text in texts:
        body = body.replace(text, WORD)
    upstream.reply(says(*PIECES))
    response = bridge.http.post(path, content=body.encode())
    assert ANSWER in json.dumps(response.json(), ensure_ascii=False)
    assert upstream.last.raw.count(PLACEHOLDER.encode()) == len(texts)
    assert PNG in upstream.last.raw.decode()


def test_a_streamed_thought_and_tool_call(bridge, upstream):
    call = chunk(function_call("weather", city=PLACEHOLDER))
    upstream.reply(says(thought("Of HIDDEN"), thought("_CITY, H"), "HID", call))
    events = events_in(bridge.chat(QUESTION, tools=[tool()], stream=True))
    deltas = [event["choices"][0]["delta"] for event in events[:-1]]
    assert "".join(delta.get("reasoning_content", "") for delta in deltas) == f"Of {WORD}, H"
    assert "".join(delta.get("content") or "" for delta in deltas) == "HID"
    (made,) = [call for delta in deltas for call in delta.get("tool_calls", [])]
    assert json.loads(made["function"]["arguments"]) == {"city": WORD}


def test_what_a_failed_attempt_held_back_is_not_in_the_next_ones_answer(bridge, upstream):
    upstream.reply(says("HIDDEN", finish="MALFORMED_FUNCTION_CALL"), says("_CITY"))
    assert answer_of(bridge.chat(QUESTION)) == "_CITY"


def test_an_inline_completion(bridge, upstream):
    upstream.reply(says(*PIECES))
    body = {"model": FLASH, "prompt": f"# {WORD}\n", "suffix": f"\n# {WORD}"}
    assert bridge.http.post("/v1/completions", json=body).json()["choices"][0]["text"] == ANSWER


def test_relayed_answers_whole_and_streamed(google, upstream):
    upstream.always = says(*PIECES)
    config = {"system_instruction": QUESTION}
    whole = google.models.generate_content(model=FLASH, contents=QUESTION, config=config)
    stream = google.models.generate_content_stream(model=FLASH, contents=QUESTION)
    assert whole.text == "".join(piece.text or "" for piece in stream) == ANSWER


def test_a_relayed_tool_loop_keeps_its_names_and_signatures(google, upstream):
    upstream.reply(calls(function_call("weather", city=PLACEHOLDER)))
    config = {"tools": [{"function_declarations": [{"name": "weather", "description": WORD}]}]}
    chat = google.chats.create(model=FLASH, config=config)
    (call,) = chat.send_message(QUESTION).function_calls
    assert call.args == {"city": WORD}
    result = types.FunctionResponse(id=call.id, name="weather", response={"name": WORD})
    assert chat.send_message(types.Part(function_response=result)).text == "Hello there."
    (sent,) = upstream.body["contents"][-1]["parts"]
    assert sent["functionResponse"]["response"] == {"name": PLACEHOLDER}


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/embeddings", {"model": "gemini-embedding-2", "input": QUESTION}),
        (
            "/v1beta/models/gemini-embedding-2:batchEmbedContents",
            {"requests": [{"model": "x", "content": {"parts": [{"text": QUESTION}]}}]},
        ),
        (f"{MODEL}:countTokens", {"contents": [{"parts": [{"text": QUESTION}]}]}),
        (
            f"{MODEL}:countTokens",
            {"generate_content_request": {"model": "x", "contents": [{"parts": [{"text": WORD}]}]}},
        ),
        ("/v1beta/cachedContents", {"model": FLASH, "contents": [{"parts": [{"text": WORD}]}]}),
    ],
)
def test_embeddings_counts_and_caches(bridge, path, body):
    response = bridge.http.post(path, json=body)
    assert response.is_success, response.text


def test_an_interaction_when_it_is_made_and_when_it_is_read_again(google, upstream):
    text = {"type": "model_output", "content": [{"type": "text", "text": p} for p in PIECES]}
    call = {"type": "function_call", "id": "a", "name": "weather", "arguments": {"c": PLACEHOLDER}}
    upstream.interactions.script.append({"steps": [text, call]})
    made = list(google.interactions.create(model=FLASH, input=QUESTION, stream=True))
    made_id = made[0].interaction.id
    for events in (made, google.interactions.get(made_id, stream=True)):
        deltas = [event.delta for event in events if event.event_type == "step.delta"]
        assert "".join(delta.text for delta in deltas[:-1]) == ANSWER
        assert json.loads(deltas[-1].arguments) == {"c": WORD}
    assert google.interactions.get(made_id).steps[-1].arguments == {"c": WORD}


def test_the_inspector_shows_what_really_left(bridge, upstream):
    bridge.http.post("/ui/api/inspector", json={"on": True})
    upstream.reply(says(*PIECES))
    report = report_on(bridge, bridge.chat(WORD))["attempts"]
    assert report[0]["body"]["contents"][0]["parts"] == [{"text": PLACEHOLDER}]
    assert report[0]["answer"][-1]["text"] == "".join(PIECES)
