"""What a generation produces. A whole answer is the folded stream."""

import secrets
from dataclasses import dataclass, field
from typing import Literal, assert_never

from geminibridge.core.conversation import ToolCall

FinishReason = Literal["stop", "length", "tool_calls", "content_filter"]


@dataclass(frozen=True, slots=True)
class Usage:
    input: int = 0  # includes `cached`
    output: int = 0  # includes `reasoning`
    cached: int = 0
    reasoning: int = 0

    @property
    def total(self) -> int:
        return self.input + self.output

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(
            self.input + other.input,
            self.output + other.output,
            self.cached + other.cached,
            self.reasoning + other.reasoning,
        )


@dataclass(frozen=True, slots=True)
class TextDelta:
    text: str


@dataclass(frozen=True, slots=True)
class ThoughtDelta:
    text: str


@dataclass(frozen=True, slots=True)
class Finish:
    reason: FinishReason
    usage: Usage


@dataclass(frozen=True, slots=True)
class KeepAlive:
    """Nothing new yet. Each dialect says so in a way that its clients' parsers survive."""


Event = TextDelta | ThoughtDelta | ToolCall | Finish


def is_blank(event: object) -> bool:
    """Upstreams send bookkeeping between outputs. After it, a request can still be tried again."""
    return event in (TextDelta(""), ThoughtDelta(""))


@dataclass(slots=True)
class Answer:
    text: str = ""
    thoughts: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    reason: FinishReason = "stop"
    usage: Usage = field(default_factory=Usage)

    def add(self, event: Event) -> None:
        match event:
            case TextDelta(text):
                self.text += text
            case ThoughtDelta(text):
                self.thoughts += text
            case ToolCall():
                self.calls.append(event)
            case Finish(reason, usage):
                self.reason, self.usage = reason, usage
            case _:
                assert_never(event)


@dataclass(frozen=True, slots=True)
class Embeddings:
    vectors: list[list[float]]
    usage: Usage


def new_id(prefix: str) -> str:
    return prefix + secrets.token_hex(12)
