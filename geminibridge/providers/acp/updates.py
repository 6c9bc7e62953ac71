"""Reads an agent's session updates."""

from geminibridge.core.conversation import Json
from geminibridge.core.events import TextDelta, ThoughtDelta
from geminibridge.providers.failures import expecting_shape, text_of


def output_in(update: Json, who: str) -> TextDelta | ThoughtDelta:
    """Empty for updates that are not output."""
    kind = update.get("sessionUpdate")
    with expecting_shape(who):
        if kind == "agent_message_chunk":
            return TextDelta(text_of(update["content"].get("text")))
        if kind == "agent_thought_chunk" and not (update.get("_meta") or {}).get("retry"):
            return ThoughtDelta(text_of(update["content"].get("text")))
    return TextDelta("")
