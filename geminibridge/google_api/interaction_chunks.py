"""The documents of the Interactions API: a whole interaction, or one event of its stream."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json, Media, ToolCall
from geminibridge.core.events import Output, TextDelta
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.rewriting import TextStreams, rewrite_strings
from geminibridge.google_api.text import rewrite_content

_SUMMARY = "thought_summary"


@dataclass(frozen=True)
class InteractionChunk(RelayedChunk):
    @property
    def event_type(self) -> str:
        """Is empty for a whole interaction."""
        return self.document.get("event_type") or ""

    @property
    def interaction(self) -> Json:
        """Returns the object that has the id, the status and the counts, where there are any."""
        return self.document.get("interaction") or self.document

    def blocks(self) -> Iterator[Json]:
        """Yields each step or delta, with a model's output opened into its blocks."""
        if self.event_type:
            steps = [self.document[name] for name in ("step", "delta") if self.document.get(name)]
        else:
            steps = self.interaction.get("steps") or []
        for step in steps:
            match step:
                case {"type": "model_output", "content": list(blocks)}:
                    yield from blocks
                case _:
                    yield step

    def outputs(self) -> Iterator[Output]:
        for block in self.blocks():
            if output := as_output(block):
                yield output

    @classmethod
    def rewriter(cls, streams: TextStreams) -> Callable[[Self], list[Self]]:
        rewriter = _EventRewriter(streams)
        return lambda chunk: [
            replace(chunk, document=document) for document in rewriter.rewrite(chunk.document)
        ]


def as_output(block: Json) -> Output | None:
    match block:
        case {"type": "function_call"}:
            return ToolCall(block.get("id", ""), block["name"], block.get("arguments") or {})
        case {"type": "image" | "audio" | "video" as kind}:
            return Media(block.get("mime_type") or kind, block.get("data") or "")
        case {"text": str(text)} | {"arguments": str(text)}:
            return TextDelta(text)
    return None


class _EventRewriter:
    """Rewrites one reply's documents. What a step holds back goes out just before its end."""

    def __init__(self, streams: TextStreams) -> None:
        self._streams = streams
        self._open: set[int] = set()  # the steps that may hold something back
        # By the step's index. A call's arguments are JSON, so they are rewritten only when whole.
        self._argument_pieces: defaultdict[int, list[str]] = defaultdict(list)
        self._last_pieces: dict[int, Json] = {}

    def rewrite(self, document: Json) -> list[Json]:
        match document:
            case {"index": int(index), "delta": {"type": "text", "text": str(text)} as delta}:
                self._open.add(index)
                return [document | {"delta": delta | {"text": self._streams.feed(index, text)}}]
            case {
                "index": int(index),
                "delta": {"content": {"text": str(text)} as content} as delta,
            }:
                self._open.add(index)  # a thought's summary
                content = content | {"text": self._streams.feed((index, _SUMMARY), text)}
                return [document | {"delta": delta | {"content": content}}]
            case {"index": int(index), "delta": {"arguments": str(piece)}}:
                self._open.add(index)
                self._last_pieces[index] = document
                self._argument_pieces[index].append(piece)
                return []
            case {"event_type": "step.stop", "index": int(index)}:
                return [*self._end_step(index), document]
            case {"event_type": "interaction.completed"}:  # a step may lack its own end
                held = [event for index in sorted(self._open) for event in self._end_step(index)]
                return [*held, self._rewrite_whole(document)]
        return [self._rewrite_whole(document)]

    def _end_step(self, index: int) -> list[Json]:
        self._open.discard(index)
        deltas = self._held_deltas(index)
        # The last piece of a call's arguments lends its id, from which a stream is resumed.
        event = self._last_pieces.pop(index, {"event_type": "step.delta", "index": index})
        return [event | {"delta": delta} for delta in deltas]

    def _held_deltas(self, index: int) -> Iterator[Json]:
        if text := self._streams.flush(index):
            yield {"type": "text", "text": text}
        if text := self._streams.flush((index, _SUMMARY)):
            yield {"type": _SUMMARY, "content": {"type": "text", "text": text}}
        if pieces := self._argument_pieces.pop(index, None):
            yield {"type": "arguments_delta", "arguments": self._rewrite_json("".join(pieces))}

    def _rewrite_json(self, text: str) -> str:
        try:
            arguments = jsontext.parse(text)
        except ValueError:
            return self._streams.rewrite_argument(text)
        rewritten = rewrite_strings(arguments, self._streams.rewrite_argument)
        return text if rewritten == arguments else json.dumps(rewritten)

    def _rewrite_whole(self, document: Any) -> Any:
        streams = self._streams
        rewritten = dict(document)
        for name in document.keys() & {"step", "delta", "steps", "input", "system_instruction"}:
            rewritten[name] = rewrite_content(
                document[name], streams.rewrite, streams.rewrite_argument
            )
        if document.get("interaction"):
            rewritten["interaction"] = self._rewrite_whole(document["interaction"])
        return rewritten
