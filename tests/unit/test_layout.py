"""What the layout promises a reader."""

import re

from geminibridge.core.conversation import Conversation, Message, Text
from geminibridge.providers.google.options import GooglePart
from tests.support.programs import ROOT
from tests.support.properties import assert_google_accepts

PACKAGE = ROOT / "geminibridge"


def files_matching(pattern, folder):
    texts = {path.name: path.read_text("utf-8") for path in folder.rglob("*.py")}
    return sorted(name for name, text in texts.items() if re.search(pattern, text, re.I | re.M))


def test_the_core_names_no_vendor():
    vendors = r"gemini(?!bridge)|gemma|google|vertex|openai|gpt-|ollama|anthropic|claude"
    assert files_matching(vendors, PACKAGE / "core") == []


def test_one_module_uses_hypercorns_internals():
    assert files_matching(r"^from hypercorn\.(?!config )", PACKAGE) == ["hypercorn_adapter.py"]


def test_a_part_carries_its_providers_data_through_the_core_and_no_one_elses():
    parts = (
        Text("Mine", provider_data=GooglePart({"thoughtSignature": "c2ln"})),
        Text("Another's", provider_data={"cache_control": "ephemeral"}),
    )
    body = assert_google_accepts(Conversation("gemini", (Message("user", parts),)))
    expected = [{"text": "Mine", "thoughtSignature": "c2ln"}, {"text": "Another's"}]
    assert body["contents"][0]["parts"] == expected
