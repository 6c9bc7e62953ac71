"""The Responses API, through the real SDK."""

import openai
import pydantic
import pytest

from tests.standin.loopback import Reply
from tests.standin.replies import chunk
from tests.support.bridge import events_in, user
from tests.support.samples import CITY, PNG_PART, PNG_URL, response_part, turn
from tests.support.upstream import calls, function_call, says, text, thought

WEATHER = {"type": "function", "name": "weather", "parameters": CITY, "strict": False}


def test_a_string_with_instructions(sdk, upstream):
    response = sdk.responses.create(model="gemini", input="Hi", instructions="Be brief.")
    assert (response.output_text, response.status) == ("Hello there.", "completed")
    assert response.usage.total_tokens == 10
    assert upstream.body["contents"] == [turn("user", "Hi")]
    assert upstream.body["systemInstruction"] == turn("user", "Be brief.")


def test_an_image_and_a_tool_round_trip(sdk, upstream):
    upstream.reply(calls(function_call("weather", city="Oslo")))
    items = [user([{"type": "input_image", "image_url": PNG_URL, "detail": "auto"}])]
    (call,) = sdk.responses.create(model="gemini", input=items, tools=[WEATHER]).output
    assert (call.type, call.name, call.arguments) == (
        "function_call",
        "weather",
        '{"city": "Oslo"}',
    )
    items += [call, {"type": "function_call_output", "call_id": call.call_id, "output": "Cold"}]
    assert sdk.responses.create(model="gemini", input=items, tools=[WEATHER]).output_text
    assert upstream.body["contents"][0]["parts"] == [PNG_PART]
    assert upstream.body["contents"][2]["parts"] == [response_part("Cold")]


def test_the_stream_helper_gets_every_event(sdk, upstream):
    upstream.reply(says(thought("Hmm"), "Looking.", chunk(function_call("weather", city="Oslo"))))
    with sdk.responses.stream(
        model="gemini", input="Hi", tools=[WEATHER], reasoning={"effort": "high", "summary": "auto"}
    ) as stream:
        events = list(stream)
        final = stream.get_final_response()
    assert " ".join(event.type.removeprefix("response.") for event in events) == (
        "created in_progress output_item.added reasoning_summary_part.added "
        "reasoning_summary_text.delta reasoning_summary_text.done reasoning_summary_part.done "
        "output_item.done output_item.added content_part.added output_text.delta output_text.done "
        "content_part.done output_item.done output_item.added function_call_arguments.delta "
        "function_call_arguments.done output_item.done completed"
    )
    assert [event.sequence_number for event in events] == list(range(len(events)))
    assert [item.type for item in final.output] == ["reasoning", "message", "function_call"]
    assert upstream.body["generationConfig"]["thinkingConfig"]["thinkingLevel"] == "high"


def test_a_text_format(sdk, upstream):
    class Place(pydantic.BaseModel):
        city: str

    upstream.reply(says('{"city": "Oslo"}'))
    parsed = sdk.responses.parse(model="gemini", input="Where?", text_format=Place).output_parsed
    assert parsed == Place(city="Oslo")
    assert upstream.body["generationConfig"]["responseJsonSchema"]["required"] == ["city"]


def test_the_tools_that_codex_declares(bridge, upstream):
    tools = [
        {"type": "namespace", "name": "world", "description": "", "tools": [WEATHER]},
        {"type": "custom", "name": "apply_patch"},
        {"type": "web_search"},
    ]
    upstream.reply(calls(function_call("world__weather"), function_call("apply_patch", input="+")))
    body = {"model": "gemini", "input": "Hi", "tools": tools, "store": False, "stream": True}
    events = events_in(bridge.http.post("/v1/responses", json=body))
    nested, custom = (e["item"] for e in events if e["type"] == "response.output_item.done")
    assert (nested["namespace"], nested["name"]) == ("world", "weather")
    assert (custom["type"], custom["input"]) == ("custom_tool_call", "+")
    assert events[-1]["type"] == "response.completed"


def test_a_short_or_failed_answer_is_not_completed(sdk, upstream):
    upstream.reply(says("Half", finish="MAX_TOKENS"), Reply([text("Half")]))
    short = sdk.responses.create(model="gemini", input="Hi", max_output_tokens=1)
    assert (short.status, short.incomplete_details.reason) == ("incomplete", "max_output_tokens")
    with pytest.raises(openai.APIError, match="cut off"):
        list(sdk.responses.create(model="gemini", input="Hi", stream=True))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"previous_response_id": "resp_1"}, "previous_response_id names a response that is not"),
        ({"tools": [{"type": "file_search"}]}, "file_search"),
    ],
)
def test_refusals(sdk, fields, words):
    with pytest.raises(openai.BadRequestError, match=words):
        sdk.responses.create(model="gemini", input="Hi", **fields)
