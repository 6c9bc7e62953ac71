"""What the layout promises a reader."""

import re

from tests.support.programs import ROOT

PACKAGE = ROOT / "geminibridge"


def files_matching(pattern, folder):
    texts = {path.name: path.read_text("utf-8") for path in folder.rglob("*.py")}
    return sorted(name for name, text in texts.items() if re.search(pattern, text, re.I | re.M))


def test_the_core_names_no_vendor():
    vendors = r"gemini(?!bridge)|gemma|google|vertex|openai|gpt-|ollama|anthropic|claude"
    assert files_matching(vendors, PACKAGE / "core") == []


def test_one_module_uses_hypercorns_internals():
    assert files_matching(r"^from hypercorn\.(?!config )", PACKAGE) == ["serving.py"]
