"""Clients that expect the server to keep their conversation, and the whole Responses object."""

import ollama
import openai
import pytest
from openresponses_types import types as open_responses

from tests.support.bridge import FLASH, error_of, events_in, eventually, user
from tests.support.samples import CITY, call_part, response_part
from tests.support.upstream import calls, function_call

WEATHER = {"type": "function", "name": "weather", "parameters": CITY}


def texts(upstream):
    return [turn["parts"][0].get("text") for turn in upstream.body["contents"]]


def test_a_chain_of_responses_keeps_calls_and_not_instructions(sdk, upstream):
    upstream.reply(calls(call_part("weather", "c2ln", "g1", city="Oslo")))
    first = sdk.responses.create(model=FLASH, input="Hi", tools=[WEATHER], instructions="Old.")
    done = {"type": "function_call_output", "call_id": first.output[0].call_id, "output": "Cold"}
    second = sdk.responses.create(model=FLASH, input=[done], previous_response_id=first.id)
    with sdk.responses.stream(model=FLASH, input="Why?", previous_response_id=second.id) as stream:
        third = stream.get_final_response()
    assert texts(upstream) == ["Hi", None, None, "Hello there.", "Why?"]
    assert [turn["parts"] for turn in upstream.body["contents"][1:3]] == [
        [call_part("weather", "c2ln", "g1", city="Oslo")],
        [response_part("Cold", call_id="g1")],
    ]
    assert "systemInstruction" not in upstream.body
    assert sdk.responses.retrieve(third.id).previous_response_id == second.id


def test_items_by_reference_until_their_response_is_deleted(sdk, upstream):
    first = sdk.responses.create(model=FLASH, input="Hi", reasoning={"effort": "low"})
    items = [
        user("Hi"),
        *({"type": "item_reference", "id": i.id} for i in first.output),
        user("So?"),
    ]
    sdk.responses.create(model=FLASH, input=items)
    assert texts(upstream) == ["Hi", "Hello there.", "So?"]
    sdk.responses.delete(first.id)
    with pytest.raises(openai.NotFoundError, match=r"input\[2\].id names a response that is not"):
        sdk.responses.create(model=FLASH, input=items)
    with pytest.raises(openai.NotFoundError):
        sdk.responses.retrieve(first.id)


def respond(bridge, **fields):
    return bridge.http.post("/v1/responses", json={"model": FLASH, "input": "Hi", **fields})


def test_store_false_the_setting_and_age_all_forget(bridge, direct_bridge):
    def is_forgotten(where, response):
        following = respond(where, previous_response_id=response["id"], store=False)
        return following.is_error and error_of(following) == (400, "previous_response_not_found")

    off, brief = (direct_bridge(CONVERSATION_MEMORY_SECONDS=seconds) for seconds in (0, 0.2))
    for where, fields in [(bridge, {"store": False}), (off, {})]:
        response = respond(where, **fields).json()
        assert (response["store"], is_forgotten(where, response)) == (False, True)
    response = respond(brief).json()
    eventually(lambda: is_forgotten(brief, response))


def test_ollamas_context(llama, upstream):
    first = llama.generate(FLASH, "One", system="Be brief.")
    *_, second = llama.generate(FLASH, "Two", context=first.context, stream=True)
    llama.generate(FLASH, "Three", context=second.context)
    assert texts(upstream) == ["One", "Hello there.", "Two", "Hello there.", "Three"]
    assert upstream.body["systemInstruction"]["parts"] == [{"text": "Be brief."}]
    with pytest.raises(ollama.ResponseError, match="context is not one that the bridge remembers"):
        llama.generate(FLASH, "Four", context=[1, 2, 3])


@pytest.mark.parametrize(
    "fields",
    [{}, {"tools": [WEATHER], "tool_choice": "required"}, {"reasoning": {"effort": "low"}}],
)
def test_the_object_and_every_event_follow_open_responses(bridge, upstream, fields):
    if "tools" in fields:
        upstream.always = calls(function_call("weather", city="Oslo"))
    whole = respond(bridge, **fields, metadata={"a": "b"}).json()
    assert open_responses.ResponseResource.model_validate(whole).completed_at
    assert whole["metadata"] == {"a": "b"}
    for event in events_in(respond(bridge, **fields, stream=True)):
        name = (
            event["type"]
            .replace("summary_text", "summary")
            .title()
            .replace(".", "")
            .replace("_", "")
        )
        getattr(open_responses, f"{name}StreamingEvent").model_validate(event)


def test_compaction_is_refused_by_name(bridge):
    assert "Compaction is not" in bridge.http.post("/v1/responses/compact", json={}).text
