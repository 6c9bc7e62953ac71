"""What --demo answers in Gemini's own API."""

from google import genai

from geminibridge.demo import LABEL
from tests.support.bridge import TOKEN


def test_the_demo_answers_googles_sdk(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api").start("--demo")
    with genai.Client(api_key=TOKEN, http_options={"base_url": bridge.url}) as sdk:
        first = sdk.interactions.create(model="gemini", input="Hello")
        assert first.output_text == LABEL
        stream = sdk.interactions.create(
            model="gemini", input="More", previous_interaction_id=first.id, stream=True
        )
        assert [each.delta.text for each in stream if each.event_type == "step.delta"] == [LABEL]
        assert LABEL in sdk.models.generate_content(model="gemini", contents="Hello").text
        assert sdk.models.count_tokens(model="gemini", contents="Hello").total_tokens
        embedded = sdk.models.embed_content(model="gemini-embedding-2", contents="Hello")
        assert len(embedded.embeddings[0].values) == 3072
