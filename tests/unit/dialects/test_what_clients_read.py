"""Words and fields of an answer that clients act on, and values that their vendors accept."""

import asyncio
import json

import pytest

from geminibridge.core import errors
from geminibridge.core.events import Finish, TextDelta, ThoughtDelta, Usage
from geminibridge.core.trace import Trace
from geminibridge.dialects.anthropic import routes
from geminibridge.dialects.anthropic.request import NEW_THREAD, MessagesRequest
from geminibridge.dialects.anthropic.writer import MessageLayout, MessageWriter
from geminibridge.dialects.ollama.embeddings import EmbedRequest
from geminibridge.dialects.openai.responses_writer import ResponseWriter
from geminibridge.providers.google.refusals import GOOGLE
from tests.unit.dialects.test_newer_fields import read

WITH_COUNTS = "prompt is too long: 1200 tokens > 1000 maximum. "


async def on_finish(answer):
    pass


@pytest.mark.parametrize(
    ("reason", "opening"),
    [
        ("The count (1200) exceeds the maximum number of tokens allowed (1000).", WITH_COUNTS),
        ("The token count is 1200 but model only supports up to 1000.", WITH_COUNTS),
        ("prompt is too long: 1200 tokens > 1000 maximum", WITH_COUNTS),
        ("The count exceeds the maximum number of tokens allowed 1000.", "prompt is too long. "),
    ],
)
def test_a_long_prompt_is_refused_in_the_words_that_start_a_compaction(reason, opening):
    error = GOOGLE.from_response(400, json.dumps({"error": {"message": reason}}))
    assert "exceeds the context window" in error.message
    body = asyncio.run(routes.refuse(error).get_json())
    assert body["error"]["message"] == opening + error.message


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (errors.RateLimited("Busy.", retry_after=36.2), "Busy. Try again in 37s."),
        (errors.RateLimited("Busy.", retry_after=3600), "Busy."),
        (errors.DailyQuotaSpent("Spent.", retry_after=9000), "Spent."),
    ],
)
def test_a_late_rate_limit_says_how_long_to_wait(error, message):
    writer = ResponseWriter({}, {"model": "m"}, on_finish, shows_thoughts=False)
    assert next(writer.failure(error))["response"]["error"]["message"] == message


def test_each_thinking_block_is_signed_just_before_it_stops():
    async def events():
        thought = ThoughtDelta("Hmm")
        for event in (thought, TextDelta("Yes"), thought, Finish("stop", Usage())):
            yield 0, event

    async def written():
        return [step.get("delta", {}).get("type", step["type"]) async for step in steps]

    request = MessagesRequest.read({"model": "m", "messages": "Hi", "thinking": {}})
    writer = MessageWriter(MessageLayout.of(request, NEW_THREAD), Usage(), on_finish)
    steps = writer.write(events())
    thinking = ["content_block_start", "thinking_delta", "signature_delta", "content_block_stop"]
    text = ["content_block_start", "text_delta", "content_block_stop"]
    assert asyncio.run(written())[1:-2] == [*thinking, *text, *thinking]
    signed = [bool(block.get("signature")) for block in writer.message["content"]]
    assert signed == [True, False, True]


def test_an_empty_text_keeps_its_place_in_ollamas_batch():
    (trace := Trace()).begin()
    assert EmbedRequest.read({"model": "m", "input": ["a", "", "b"]}).input == ["a", "(empty)", "b"]
    assert trace.changes == ['An empty text was embedded as "(empty)".']
    with pytest.raises(errors.InvalidRequest, match=r"input\[1\]"):
        EmbedRequest.read({"model": "m", "input": ["", 0]})


def test_a_top_k_of_zero_is_unset_and_a_negative_one_is_an_error():
    assert read(top_k=0).sampling.top_k is None
    with pytest.raises(errors.InvalidRequest, match="top_k"):
        read(top_k=-1)
