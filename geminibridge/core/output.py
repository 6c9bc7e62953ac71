"""Holds a model's output to what the caller asked for, and decides how it ended."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import assert_never
from urllib.parse import quote

from geminibridge.core import infill
from geminibridge.core.conversation import Conversation, Gap, Media, ToolCall, Transcript
from geminibridge.core.errors import AnswerTooLarge, EmptyAnswer
from geminibridge.core.events import (
    FinishReason,
    Output,
    Source,
    Sources,
    TextDelta,
    ThoughtDelta,
    TimedWords,
    Usage,
)
from geminibridge.core.provider import NativeReply
from geminibridge.core.trace import note_change

MAX_BYTES = 160 * 1024 * 1024  # six 20 MB pictures in base64, or 40 million characters
_CHARACTER, _TOKEN, _EVENT, _DOCUMENT = 4, 16, 400, 1500  # bytes in memory, roughly
_MOST_LISTED = 10  # sources


class AnswerSize:
    """Counts an attempt's output, and raises once there is too much.

    What the caller has read counts too, since providers and writers keep the text to the end. So
    an endless answer ends whether or not it is read, and no reader is cut off for being slow.
    """

    def __init__(self) -> None:
        self._bytes = 0

    def add(self, content: Output | NativeReply) -> None:
        self._bytes += _size_of(content)
        if self._bytes > MAX_BYTES:
            raise AnswerTooLarge


def _size_of(content: Output | NativeReply) -> int:
    match content:
        case TextDelta(text) | ThoughtDelta(text):
            return _EVENT + _CHARACTER * len(text)
        case Media():
            return _EVENT + len(content.base64)
        case NativeReply():  # it is not opened, so its media count only where the reply is read
            return _DOCUMENT + _TOKEN * content.likely_tokens
        case _:
            return _EVENT + len(repr(content))


class StopCutter:
    """Ends text at a stop sequence.

    Upstreams take four or five stop sequences, or none; autocomplete clients send a dozen.
    """

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = stops
        self._sorted = sorted(stops)
        self._longest = max(map(len, stops), default=0)
        self._held = ""
        self.matched: str | None = None

    @property
    def stopped(self) -> bool:
        return self.matched is not None

    def feed(self, chunk: str) -> str:
        if self.stopped:
            return ""
        text, self._held = self._held + chunk, ""
        if found := [stop for stop in self._stops if stop in text]:
            self.matched = min(found, key=text.index)
            return text[: text.index(self.matched)]
        for start in range(max(len(text) - self._longest + 1, 0), len(text)):
            if self._begins_a_stop(text[start:]):
                text, self._held = text[:start], text[start:]
                break
        return text

    def _begins_a_stop(self, text: str) -> bool:
        place = bisect_left(self._sorted, text)  # those that begin so come right after it
        return place < len(self._sorted) and self._sorted[place].startswith(text)

    def flush(self) -> str:
        held, self._held = self._held, ""
        return held


class TokenCap:
    """Ends the visible text near a number of tokens. The bridge has no tokenizer, so only near."""

    def __init__(self, tokens: int, usage: Callable[[], Usage | None]) -> None:
        self._tokens = tokens
        self._usage = usage
        self._bytes = 0
        self.reached = False

    def feed(self, chunk: str) -> str:
        encoded, before = chunk.encode(), self._bytes
        self._bytes += len(encoded)
        usage = self._usage() or Usage()
        # The upstream's count, if it has given one. That can lag, hence the floor.
        used = max(usage.output - usage.reasoning or self._bytes / 4, self._bytes / 8)
        if used <= self._tokens:
            return chunk
        self.reached = True
        room = max(round(self._bytes * self._tokens / used) - before, 0 if before else 4)
        return encoded[:room].decode(errors="ignore")


class Complete(Exception):
    """Raised through the provider, to hang up on an upstream that would go on writing."""

    def __init__(self, reason: FinishReason) -> None:
        self.reason = reason


class OutputFilter:
    """Applies stop sequences and the limit of one call to an attempt's output.

    An inline completion is held to its end, since only then can it be fitted to its gap.
    """

    def __init__(
        self,
        conversation: Conversation,
        emit: Callable[[Output], None],
        cap: TokenCap | None,
        gap: Gap | None = None,
    ) -> None:
        self._cap = cap
        self._conversation = conversation
        self._emit = emit
        self._gap = gap
        self._completion: list[str] = []
        self._stops = StopCutter(conversation.sampling.stop)
        self._has_answer = self._has_call = False

    @property
    def stop_sequence(self) -> str | None:
        return self._stops.matched

    def add(self, content: Output) -> None:
        match content:
            case TextDelta(text):
                self._has_answer = True
                text = self._cap.feed(text) if self._cap else text
                if self._gap:
                    self._completion.append(text)
                else:
                    self._say(self._stops.feed(text))
                if self._stops.stopped:
                    raise Complete("stop")
                if self._cap and self._cap.reached:
                    raise Complete("length")
            case ThoughtDelta() | TimedWords():
                self._emit(content)
            case Media():
                self._say(self._stops.flush())
                self._has_answer = True
                self._emit(content)
            case Sources():
                self._say(self._stops.flush())
                if self._conversation.lists_sources and self._has_answer and not self._has_call:
                    self._say(as_markdown(content))
                if self._has_answer:  # or else they would rule out another attempt
                    self._emit(content)
            case ToolCall():
                if self._conversation.tool_choice.parallel or not self._has_call:
                    self._say(self._stops.flush())
                    self._has_answer = self._has_call = True
                    self._emit(content)
                else:
                    note_change("Tool calls after the first were left out, as the caller asked.")
            case _:
                assert_never(content)

    def close(self, reason: FinishReason) -> FinishReason:
        if self._gap:
            self._say(self._stops.feed(infill.fitted("".join(self._completion), self._gap)))
        self._say(self._stops.flush())
        if reason in ("length", "content_filter") and not self._stops.stopped:
            return reason
        # A gap may need no filling, and a recording may be silent. Else, empty means gone wrong.
        asked = self._conversation
        if not (self._has_answer or asked.infill or isinstance(asked.media_task, Transcript)):
            raise EmptyAnswer
        return "tool_calls" if self._has_call else "stop"

    def _say(self, text: str) -> None:
        if text:
            self._emit(TextDelta(text))


def as_markdown(found: Sources) -> str:
    suggested = found.suggestions.links if found.suggestions else ()
    return _listed("Sources", found.sources) + _listed("Search suggestions", suggested)


def _listed(heading: str, links: Sequence[Source]) -> str:
    titles = {source.url: source.title for source in links}
    lines = [
        f"- [{_escaped(title)}]({quote(url, safe=':/?#@!$&*+,;=%')})"
        for url, title in list(titles.items())[:_MOST_LISTED]
    ]
    return f"\n\n{heading}:\n" + "\n".join(lines) if lines else ""


def _escaped(title: str) -> str:
    return re.sub(r"[\\`*_\[\]()<>!&~|$]", r"\\\g<0>", " ".join(title.split())[:200])
