"""A request for a generation, in no dialect's and no provider's words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Json = dict[str, Any]
Role = Literal["system", "user", "assistant", "tool"]
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
Feature = Literal[
    "completion",
    "tools",
    "vision",
    "documents",
    "audio",
    "thinking",
    "json",
    "insert",
    "embedding",
    "working_directory",
]


@dataclass(frozen=True, slots=True)
class Text:
    text: str


@dataclass(frozen=True, slots=True)
class Media:
    mime_type: str
    base64: str

    @property
    def feature(self) -> Feature:
        if self.mime_type.startswith("image/"):
            return "vision"
        return "audio" if self.mime_type.startswith("audio/") else "documents"


@dataclass(frozen=True, slots=True)
class ToolCall:
    id: str  # empty where the client strips ids
    name: str
    arguments: Json


@dataclass(frozen=True, slots=True)
class ToolResult:
    call_id: str
    name: str
    text: str
    is_error: bool = False


Part = Text | Media | ToolCall | ToolResult


@dataclass(frozen=True, slots=True)
class Message:
    role: Role
    parts: tuple[Part, ...]

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.parts if isinstance(part, Text))

    @property
    def calls(self) -> list[ToolCall]:
        return [part for part in self.parts if isinstance(part, ToolCall)]


@dataclass(frozen=True, slots=True)
class Tool:
    name: str
    description: str = ""
    parameters: Json | None = None


@dataclass(frozen=True, slots=True)
class ToolChoice:
    mode: Literal["auto", "none", "required"] = "auto"
    name: str | None = None
    parallel: bool = True


@dataclass(frozen=True, slots=True)
class JsonOutput:
    schema: Json | None = None


@dataclass(frozen=True, slots=True)
class Sampling:
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    max_tokens: int | None = None
    stop: tuple[str, ...] = ()
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None


@dataclass(frozen=True, slots=True)
class Conversation:
    model: str  # as the caller spelled it
    messages: tuple[Message, ...]
    sampling: Sampling = field(default_factory=Sampling)
    tools: tuple[Tool, ...] = ()
    tool_choice: ToolChoice = field(default_factory=ToolChoice)
    json_output: JsonOutput | None = None
    effort: Effort | None = None
    is_infill: bool = False
    working_directory: str | None = None

    def parts(self) -> Iterator[Part]:
        for message in self.messages:
            yield from message.parts

    @property
    def is_agent(self) -> bool:
        """Agents manage their own context, so the window and the silence limit leave them be."""
        return bool(self.tools) or any(
            isinstance(part, ToolCall | ToolResult) for part in self.parts()
        )

    def needs(self) -> set[Feature]:
        """The features without which the answer would mean something else."""
        wanted: dict[Feature, object] = {
            "completion": True,
            "tools": self.is_agent,
            "json": self.json_output,
            "insert": self.is_infill,
            "working_directory": self.working_directory,
        }
        media = {part.feature for part in self.parts() if isinstance(part, Media)}
        return media | {feature for feature, used in wanted.items() if used}


@dataclass(frozen=True, slots=True)
class EmbeddingRequest:
    model: str
    texts: tuple[str, ...]
    dimensions: int | None = None


def tool_message(result: ToolResult, content: Sequence[Part]) -> Message:
    """A result holds text. Media that came with it stays beside it."""
    text = "\n".join(part.text for part in content if isinstance(part, Text))
    media = (part for part in content if isinstance(part, Media))
    return Message("tool", (replace(result, text=text), *media))
