"""The chunks of a relayed generateContent or embedContent reply."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

from geminibridge.core.conversation import Json, Media, ToolCall
from geminibridge.core.events import Output, TextDelta, ThoughtDelta
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.rewriting import TextStreams
from geminibridge.google_api.text import rewrite_content


@dataclass(frozen=True)
class ContentChunk(RelayedChunk):
    is_whole: bool = False  # it is the whole reply

    def outputs(self) -> Iterator[Output]:
        for candidate in self.document.get("candidates") or []:
            for part in parts_of(candidate):
                yield _as_output(part)

    @classmethod
    def rewriter(cls, streams: TextStreams) -> Callable[[Self], list[Self]]:
        return lambda chunk: [chunk._rewrite(streams)]

    def _rewrite(self, streams: TextStreams) -> Self:
        if not self.document.get("candidates"):
            return self
        candidates = [
            _rewrite_candidate(candidate, streams, is_whole=self.is_whole)
            for candidate in self.document["candidates"]
        ]
        return replace(self, document=self.document | {"candidates": candidates})


def parts_of(candidate: Json) -> list[Json]:
    return list((candidate.get("content") or {}).get("parts") or [])


def _as_output(part: Json) -> Output:
    if call := part.get("functionCall"):
        return ToolCall(call.get("id", ""), call.get("name", ""), call.get("args") or {})
    if blob := part.get("inlineData"):
        return Media(blob.get("mimeType", ""), blob.get("data", ""))
    text = part.get("text", "")
    return ThoughtDelta(text) if part.get("thought") else TextDelta(text)


def _rewrite_candidate(candidate: Json, streams: TextStreams, *, is_whole: bool) -> Json:
    """A candidate has one stream for its text, and one for its thoughts."""
    index = candidate.get("index", 0)
    parts: list[Json] = []

    def flush(*, is_thought: bool) -> None:
        if text := streams.flush((index, is_thought)):
            parts.append({"text": text, "thought": True} if is_thought else {"text": text})

    def flush_both() -> None:
        flush(is_thought=True)
        flush(is_thought=False)

    for part in parts_of(candidate):
        if "text" in part:
            is_thought = bool(part.get("thought"))
            flush(is_thought=not is_thought)
            parts.append(part | {"text": streams.feed((index, is_thought), part["text"])})
        else:
            flush_both()
            parts.append(rewrite_content(part, streams.rewrite, streams.rewrite_argument))
    if is_whole or candidate.get("finishReason"):
        flush_both()
    if not parts:
        return candidate
    content = candidate.get("content") or {"role": "model"}
    return candidate | {"content": content | {"parts": parts}}
