"""A request for a generation, in no dialect's and no provider's words."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypeVar

Json = dict[str, Any]

_MEDIA_TOKENS = 1120  # a usual count for one picture
_DIGEST_PIECE = 256 * 1024
Role = Literal["system", "user", "assistant", "tool"]
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
Feature = Literal[
    "completion",
    "tools",
    "vision",
    "documents",
    "audio",
    "video",
    "links",
    "thinking",
    "json",
    "insert",
    "embedding",
    "working_directory",
    "search",
    "pictures",
    "speech",
    "transcription",
    "timestamps",
]
Web = Literal["search", "fetch"]
Tier = Literal["flex", "priority"]
EmbeddingTask = Literal[
    "retrieval_query",
    "retrieval_document",
    "question_answering",
    "fact_verification",
    "code_retrieval_query",
    "semantic_similarity",
    "classification",
    "clustering",
]
Options = TypeVar("Options")


@dataclass(frozen=True, slots=True)
class Text:
    """A piece of text, which is passed on exactly as it is."""

    text: str
    is_file: bool = field(default=False, kw_only=True, compare=False)  # attached, and not typed


@dataclass(frozen=True, slots=True)
class Media:
    """A picture, a document, a sound or a video: valid standard base64, or a public address.

    As an event it is a picture, or a piece of speech: mono samples, as `audio/l16;rate=N`.
    """

    mime_type: str
    base64: str = ""
    url: str | None = None

    @property
    def feature(self) -> Feature:
        kinds: dict[str, Feature] = {"image": "vision", "audio": "audio", "video": "video"}
        return kinds.get(self.mime_type.partition("/")[0], "documents")

    def digest(self) -> str:
        """Tells it from any other. It goes a piece at a time, so that a large one is not copied."""
        digest = hashlib.sha256((self.url or "").encode())
        for start in range(0, len(self.base64), _DIGEST_PIECE):
            digest.update(self.base64[start : start + _DIGEST_PIECE].encode())
        return digest.hexdigest()

    @property
    def estimated_tokens(self) -> int:
        """Sound is 32 tokens a second: 48 KB as plain samples, and about 8 KB compressed."""
        if self.feature != "audio" or self.url:
            return _MEDIA_TOKENS
        is_plain = self.mime_type.startswith(("audio/l16", "audio/wav"))
        size = len(self.base64) * 3 // 4
        bytes_a_second = 48_000 if is_plain else 8000
        return size * 32 // bytes_a_second + 1


@dataclass(frozen=True, slots=True)
class ToolCall:
    """The model asks the client to run a tool. In a history, and as an event."""

    id: str  # empty where the client strips ids
    name: str
    arguments: Json


@dataclass(frozen=True, slots=True)
class ToolResult:
    """What a tool returned. `call_id` and `name` may be empty until the history is paired."""

    call_id: str
    name: str
    text: str
    is_error: bool = False
    media: tuple[Media, ...] = ()


Part = Text | Media | ToolCall | ToolResult


@dataclass(frozen=True, slots=True)
class Message:
    """One turn of a conversation.

    `request_path` is where the caller put it, as in messages[2].content, for errors to name.
    A turn that `stands_alone` must not be folded into the tool results before it.
    """

    role: Role
    parts: tuple[Part, ...]
    request_path: str = field(default="prompt", compare=False)
    stands_alone: bool = field(default=False, kw_only=True, compare=False)

    @property
    def list_name(self) -> str:
        """Names the caller's list that held the message. It is empty for one from elsewhere."""
        name, bracket, _ = self.request_path.partition("[")
        return name if bracket else ""

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.parts if isinstance(part, Text))

    @property
    def calls(self) -> list[ToolCall]:
        return [part for part in self.parts if isinstance(part, ToolCall)]


@dataclass(frozen=True, slots=True)
class Tool:
    """A function that the client can run. `parameters` is any JSON Schema."""

    name: str
    description: str = ""
    parameters: Json | None = None


@dataclass(frozen=True, slots=True)
class ToolChoice:
    """Whether the model may or must call a tool.

    With a `name`, the mode is `required` and only that tool may be called.
    """

    mode: Literal["auto", "none", "required"] = "auto"
    name: str | None = None
    parallel: bool = True


@dataclass(frozen=True, slots=True)
class JsonOutput:
    """The answer must be JSON, and follow the schema if there is one."""

    schema: Json | None = None


@dataclass(frozen=True, slots=True)
class Sampling:
    """The settings that tune an answer. None leaves a setting to the model."""

    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    max_tokens: int | None = None  # 0 asks for no answer, which is how clients warm a cache
    stop: tuple[str, ...] = ()
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    cap_includes_reasoning: bool = False  # by the definition of the field that gave `max_tokens`
    reports_stop: bool = False  # the caller must be told which stop sequence ended the answer


@dataclass(frozen=True, slots=True)
class Picture:
    """A request for a picture. None leaves the shape, or the size, to the model."""

    feature: ClassVar[Feature] = "pictures"
    aspect_ratio: str | None = None
    size: str | None = None


@dataclass(frozen=True, slots=True)
class Speech:
    """A request to read the one message aloud."""

    feature: ClassVar[Feature] = "speech"
    voice: str
    style: str = ""


@dataclass(frozen=True, slots=True)
class Transcript:
    """A request to write down the one message's recording."""

    feature: ClassVar[Feature] = "transcription"
    languages: tuple[str, ...] = ()
    hint: str = ""
    keywords: tuple[str, ...] = ()
    is_timed: bool = False


@dataclass(frozen=True, slots=True)
class Translation(Transcript):
    """A request for a transcript in English, which takes a chat model."""

    feature: ClassVar[Feature] = "completion"


MediaTask = Picture | Speech | Transcript


@dataclass(frozen=True, slots=True)
class Gap:
    """A place in a document, for an inline completion to fill."""

    prefix: str
    suffix: str
    context: str = ""  # other files
    marked: str = ""  # the caller's own prompt, if it marked the gap for a model that knows how


@dataclass(frozen=True, slots=True)
class Conversation:
    """All that a caller asks of one generation. Providers get it after the pipeline."""

    model: str  # as the caller spelled it
    messages: tuple[Message, ...]
    sampling: Sampling = field(default_factory=Sampling)
    tools: tuple[Tool, ...] = ()
    tool_choice: ToolChoice = field(default_factory=ToolChoice)
    json_output: JsonOutput | None = None
    effort: Effort | None = None
    infill: Gap | None = None  # it is an inline completion
    working_directory: str | None = None
    web: frozenset[Web] = frozenset()  # what the upstream may do by itself
    lists_sources: bool = False  # after the answer, as text
    media_task: MediaTask | None = None  # what to make, if not an answer in a chat
    is_compaction: bool = False  # the answer is a summary that will replace the messages
    tier: Tier | None = None  # of service, if not the standard one
    may_be_silent: bool = False  # its caller has turned thoughts off, so no silence limit holds
    provider_options: tuple[object, ...] = ()  # each of a type that one provider declares

    def with_options(self, options: object) -> "Conversation":
        """Returns a copy with these options, which hide any earlier ones of their type."""
        return replace(self, provider_options=(options, *self.provider_options))

    def options_for(self, kind: type[Options]) -> Options:
        """Returns the options of that type, or its defaults."""
        for options in self.provider_options:
            if isinstance(options, kind):
                return options
        return kind()

    def parts(self) -> list[Part]:
        """Lists the parts of all messages, and after them the media in the tools' results."""
        parts = [part for message in self.messages for part in message.parts]
        return parts + [
            file for part in parts if isinstance(part, ToolResult) for file in part.media
        ]

    @property
    def is_agent_request(self) -> bool:
        """Says whether the request declares or uses tools, or compacts a history.

        Agents manage their own context, so the window and the silence limit leave them be.
        """
        return (
            bool(self.tools)
            or self.is_compaction
            or any(isinstance(part, ToolCall | ToolResult) for part in self.parts())
        )

    @property
    def has_estimable_tokens(self) -> bool:
        """Says whether its tokens can be estimated: only text and attached pictures can."""
        media = (part for part in self.parts() if isinstance(part, Media))
        return all(file.feature == "vision" and not file.url for file in media)

    def needs(self) -> set[Feature]:
        """Returns the features without which the answer would mean something else."""
        task = self.media_task
        needs: set[Feature] = {task.feature if task else "completion"}
        if isinstance(task, Transcript):
            needs.add("transcription")
            if task.is_timed:
                needs.add("timestamps")
        for part in self.parts():
            if isinstance(part, Media):
                needs.add(part.feature)
                if part.url:
                    needs.add("links")
        if self.web and not self.tools:  # agents list a search beside their tools, and do without
            needs.add("search")
        if self.is_agent_request:
            needs.add("tools")
        if self.json_output:
            needs.add("json")
        if self.infill and not self.infill.marked:
            needs.add("insert")
        if self.working_directory:
            needs.add("working_directory")
        return needs


@dataclass(frozen=True, slots=True)
class EmbeddingRequest:
    """Texts to turn into vectors. No text is empty."""

    model: str
    texts: tuple[str, ...]
    dimensions: int | None = None
    task: EmbeddingTask | None = None  # what the vectors are for
    task_field: tuple[str, str] | None = None  # its name and value, as the caller wrote them
    may_truncate: bool = True  # a text that is longer than the model reads


def tool_message(result: ToolResult, content: Sequence[Part]) -> Message:
    text = "\n".join(part.text for part in content if isinstance(part, Text))
    media = tuple(part for part in content if isinstance(part, Media))
    return Message("tool", (ToolResult(result.call_id, result.name, text, result.is_error, media),))
