"""How real Gemini answers, beyond the words: thoughts first, counts, stops, ids and signatures."""

import json
import secrets
from dataclasses import replace

from tests.standin.loopback import Reply, Step, sse
from tests.standin.replies import Json
from tests.standin.rules import signature_for

THOUGHT = "**Planning** the answer.\n\n"
_THINKING_TOKENS = {"minimal": 0, "low": 150}
_USUAL_THINKING_TOKENS = 700


class Natural(Reply):
    """A reply that gains Gemini's habits. A plain Reply is sent as it stands."""


def _end_at_a_stop(chunks: dict[int, Json], stops: list[str]) -> None:
    """Empties the text from a stop sequence on. Gemini then ends with STOP, as it always does."""
    parts = [
        part for chunk in chunks.values() for part in chunk["candidates"][0]["content"]["parts"]
    ]
    texts = [part for part in parts if "text" in part and not part.get("thought")]
    answer = "".join(part["text"] for part in texts)
    room = min((answer.index(stop) for stop in stops if stop in answer), default=len(answer))
    for part in texts:
        part["text"] = part["text"][:room]
        room -= len(part["text"])


def with_habits(reply: Reply, body: Json) -> Reply:
    config = body.get("generationConfig") or {}
    thinking = config.get("thinkingConfig") or {}
    chunks = {
        index: json.loads(step[5:])
        for index, step in enumerate(reply.steps)
        if isinstance(step, bytes)
    }
    _end_at_a_stop(chunks, config.get("stopSequences") or [])
    parts = [
        part for chunk in chunks.values() for part in chunk["candidates"][0]["content"]["parts"]
    ]
    counts = chunks[max(chunks)]["usageMetadata"]
    if tier := body.get("serviceTier"):
        counts.setdefault("serviceTier", tier)
    so_far = {"promptTokenCount": counts["promptTokenCount"]}
    steps: list[Step] = []
    if thinking.get("includeThoughts"):
        thought = {"content": {"role": "model", "parts": [{"text": THOUGHT, "thought": True}]}}
        needed = _THINKING_TOKENS.get(thinking.get("thinkingLevel", ""), _USUAL_THINKING_TOKENS)
        if (cap := config.get("maxOutputTokens", needed)) < needed:
            spent = {**so_far, "thoughtsTokenCount": cap}
            ending = {**thought, "finishReason": "MAX_TOKENS"}
            return Reply([sse({"candidates": [ending], "usageMetadata": spent})])
        if not any(part.get("thought") for part in parts):
            steps.append(sse({"candidates": [thought], "usageMetadata": so_far}))
    calls = [part for part in parts if "functionCall" in part]
    for call in calls:
        call["functionCall"].setdefault("id", secrets.token_urlsafe(6))
    signed = calls[0] if calls else parts[-1]
    signed.setdefault("thoughtSignature", signature_for(body, len(body["contents"])))
    for index, step in enumerate(reply.steps):
        steps.append(sse({"usageMetadata": so_far, **chunks[index]}) if index in chunks else step)
    return replace(reply, steps=steps)
