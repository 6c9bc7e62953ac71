"""Text that a step rewrites is neither missed nor lost, however it is nested or cut."""

from geminibridge.core.attempt_events import ProviderReturned
from geminibridge.core.events import TextDelta, ThoughtDelta
from geminibridge.dialects.gemini.generation import TranslatableGeneration
from geminibridge.google_api.interaction_chunks import InteractionChunk
from geminibridge.google_api.text import rewrite_body
from geminibridge.policy.answer_rewriting import AnswerRewriter
from tests.support.example_step import RestoreWord
from tests.support.samples import turn


async def rewritten(*events):
    passed_on = []

    async def keep(event):
        passed_on.append(event)

    rewriter = AnswerRewriter(RestoreWord, keep)
    for event in events:
        await rewriter(event)
    return passed_on


def test_a_translation_has_what_an_earlier_step_rewrote():
    request = TranslatableGeneration.read({"contents": [turn("user", "a")]}, "m", streamed=False)
    assert request.rewrite_text(lambda text, *_: text.upper()).translate().messages[0].text == "A"


def test_a_tools_own_list_is_all_text_and_a_list_of_parts_keeps_its_media():
    def sent(result):
        step = {"type": "function_result", "name": "f", "result": result}
        return rewrite_body({"input": [step]}, lambda text, *_: text.upper())["input"][0]["result"]

    assert sent([{"name": "a", "data": "b"}]) == [{"name": "A", "data": "B"}]
    picture = {"type": "image", "data": "b"}
    assert sent([{"type": "text", "text": "a"}, picture]) == [
        {"type": "text", "text": "A"},
        picture,
    ]


async def test_a_thoughts_held_end_comes_before_the_answer():
    events = await rewritten(ThoughtDelta("Hmm H"), TextDelta("Yes"), ProviderReturned("stop"))
    assert events == [
        ThoughtDelta("Hmm "),
        ThoughtDelta("H"),
        TextDelta("Yes"),
        ProviderReturned("stop"),
    ]


async def test_an_interaction_whose_step_has_no_end_loses_nothing():
    delta = {"event_type": "step.delta", "index": 0, "delta": {"type": "text", "text": "Hi H"}}
    end = {"event_type": "interaction.completed"}
    *deltas, last = await rewritten(InteractionChunk(delta), InteractionChunk(end))
    assert "".join(chunk.document["delta"]["text"] for chunk in deltas) == "Hi H"
    assert last.document == end
