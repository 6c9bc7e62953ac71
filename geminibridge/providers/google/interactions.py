"""An interaction: the little that changes in its body, and its reply's counts."""

import json

from geminibridge.core.conversation import Json, Media, ToolCall
from geminibridge.core.errors import CutOff, EmptyAnswer
from geminibridge.core.events import Output, TextDelta
from geminibridge.core.native import NativeReply, NativeRequest
from geminibridge.core.provider import EmitNative
from geminibridge.core.records import Attempt
from geminibridge.core.trace import current_capture
from geminibridge.providers.google.options import ERROR_CODES
from geminibridge.providers.google.response import count_pieces, read_envelope
from geminibridge.providers.shared.failures import count_of, text_of
from geminibridge.providers.shared.refusals import from_refusal, reason_in

_ENDINGS = ("completed", "requires_action", "requires_continuation", "incomplete")
_FAILURES = ("failed", "cancelled", "budget_exceeded")
_COUNTS = {"input": "prompt", "output": "candidates", "cached": "cachedContent"}
_COUNTS |= {"thought": "thoughts", "tool_use": "toolUsePrompt"}


def interaction_body(request: NativeRequest, attempt: Attempt) -> Json:
    """Returns the caller's body with the model's own name, and what the name given asks for."""
    body: Json = request.body | ({"model": attempt.model} if request.body.get("model") else {})
    if request.adds_search and "search" not in request.outline.web:
        tools = body.get("tools") or []
        body["tools"] = [
            *(tools if isinstance(tools, list) else [tools]),
            {"type": "google_search"},
        ]
    if request.effort and isinstance(level := attempt.facts.thinking_for(request.effort), str):
        stated = body.pop("generationConfig", None) or body.get("generation_config") or {}
        body["generation_config"] = stated | {"thinking_level": level}
    return body


class InteractionReply:
    """Passes on each document. A stream's opening waits, so that another attempt can replace it."""

    def __init__(self, attempt: Attempt, emit: EmitNative, *, holds_opening: bool) -> None:
        self._attempt, self._emit, self._holds_opening = attempt, emit, holds_opening
        self._held: list[NativeReply] = []
        self._searches = self._queries = self._pictures = 0
        self._has_ended = False
        self._status = ""

    def read(self, document: Json) -> None:
        kind, state = text_of(document.get("event_type")), document.get("interaction") or document
        if error := document.get("error"):
            code = error.get("code")
            statuses = (status for status, words in ERROR_CODES.items() if code in words)
            status = code if isinstance(code, int) else next(statuses, 500)
            raise from_refusal("Google", status, json.dumps({"error": error}))
        self._status = text_of(state.get("status")) or self._status
        steps = [document[name] for name in ("step", "delta") if document.get(name)]
        tokens = sum(map(self._read_step, steps if kind else state.get("steps") or []))
        self._count(state, state.get("usage") or (state.get("metadata") or {}).get("total_usage"))
        is_last = kind == "interaction.completed" or self._status == "requires_continuation"
        self._has_ended |= not kind or (is_last and self._status in _ENDINGS)
        self._held.append(NativeReply(document, tokens))
        has_failed = self._status in _FAILURES
        is_opening = kind.startswith("interaction.") and not self._has_ended
        if not (is_opening and self._holds_opening) and not (kind and has_failed):
            self._holds_opening = False
            while self._held:
                self._emit(self._held.pop(0))
        if has_failed and kind != "interaction.status_update":  # the counts follow that one
            self.finish(reason_in(json.dumps(state.get("errors") or "")))

    def finish(self, reason: str = "") -> None:
        """Raises unless it ended well. Google's SDKs would take any end for that."""
        if self._status in _FAILURES:
            cause = f"it ended as {self._status}"
            message = f"Google ended the interaction as {self._status}. {reason}".strip()
            raise EmptyAnswer(message, cause=cause, retryable=False)
        if not self._has_ended:
            raise CutOff

    def _count(self, state: Json, usage: Json | None) -> None:
        """Respells the counts as generateContent's, so that both are priced alike."""
        usage, counts = usage or {}, {"serviceTier": state.get("service_tier")}
        for own, name in _COUNTS.items():
            counts[f"{name}TokenCount"] = usage.get(f"total_{own}_tokens")
            counts[f"{name.removesuffix('dContent')}TokensDetails"] = [
                {"modality": text_of(each.get("modality")).upper(), "tokenCount": each["tokens"]}
                for each in usage.get(f"{own}_tokens_by_modality") or []
                if "tokens" in each
            ]
        read_envelope({"usageMetadata": counts}, self._attempt)
        searches = sum(count_of(e.get("count")) for e in usage.get("grounding_tool_count") or [])
        self._searches = searches or self._searches
        count_pieces(self._attempt, self._searches or self._queries, self._pictures)

    def _read_step(self, step: Json) -> int:
        """Counts what is billed by the piece, and returns a step's or a block's likely tokens."""
        shown: Output
        match step:
            case {"type": "model_output", "content": list(blocks)}:
                return sum(map(self._read_step, blocks))
            case {"type": "google_search_call", "arguments": {"queries": list(queries)}}:
                self._queries += len(queries)
                return 1
            case {"type": "function_call"}:
                shown = ToolCall(step.get("id", ""), step["name"], step.get("arguments") or {})
            case {"type": "image" | "audio" | "video" as kind}:
                self._pictures += kind == "image"
                shown = Media(step.get("mime_type") or kind, step.get("data") or "")
            case {"text": str(text)} | {"arguments": str(text)}:
                shown = TextDelta(text)
            case _:
                return 1
        if capture := current_capture():
            capture.add_output(self._attempt, shown)
        return -(-len(getattr(shown, "text", " ")) // 4)
