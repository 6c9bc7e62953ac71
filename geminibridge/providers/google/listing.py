"""Reads Google's own list of models."""

import re

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Json
from geminibridge.providers.google.names import GEMINI_ID

_NOT_FOR_CHAT = re.compile(r"image|banana|tts|transcribe|audio|live|robotics|computer-use")
_USUAL_LEVELS = {level: level for level in ("low", "medium", "high")}


def models_in(page: Json) -> dict[str, ModelFacts]:
    """Returns the models on one page.

    Vertex gives only names. The Gemini API also gives limits, and says which models think.
    """
    found = {}
    for entry in page.get("models") or page.get("publisherModels") or []:
        name = entry["name"].rpartition("/")[2]
        methods = entry.get("supportedGenerationMethods")
        if methods is None:
            is_served = name.startswith("gemini-")  # on Vertex, others must be deployed first
        else:
            is_served = bool({"generateContent", "embedContent"} & set(methods))
        stated = {
            "context_tokens": entry.get("inputTokenLimit"),
            "output_tokens": entry.get("outputTokenLimit"),
            "thinking": entry.get("thinking") and name.startswith("gemini-") and _USUAL_LEVELS,
        }
        if is_served and not _NOT_FOR_CHAT.search(name) and GEMINI_ID.fullmatch(name):
            found[name] = ModelFacts.model_validate({k: v for k, v in stated.items() if v})
    return found
