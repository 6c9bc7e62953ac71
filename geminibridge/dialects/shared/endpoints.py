"""What a dialect is given, and what it hands back. None of it knows the web framework."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, TypeVar

from geminibridge.core import jsontext
from geminibridge.core.channel import Channel
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Json
from geminibridge.core.engine import Engine, Submission
from geminibridge.core.errors import BridgeError, InvalidRequest
from geminibridge.core.events import Embeddings, Event
from geminibridge.core.records import Caller
from geminibridge.core.tasks import in_thread_if_large
from geminibridge.dialects.shared.conversation_store import ConversationStore
from geminibridge.dialects.shared.forms import parse_form

T = TypeVar("T")
Events = Channel[Event]


@dataclass(frozen=True)
class Reply:
    """An iterator is sent as it yields, and turns a BridgeError into an error event.

    Where the format has none, it lets the error out, and the server cuts the connection.
    """

    body: bytes | AsyncIterator[bytes]
    content_type: str
    status: int = 200


def json_reply(document: object, status: int = 200) -> Reply:
    return Reply(jsontext.encode(document), "application/json", status)


def event_stream(chunks: AsyncIterator[bytes]) -> Reply:
    return Reply(chunks, "text/event-stream")


def data_event(document: Json) -> bytes:
    return b"data: %b\n\n" % jsontext.encode(document)


def named_event(document: Json) -> bytes:
    return b"event: %b\n%b" % (document["type"].encode(), data_event(document))


def fold(deltas: Iterable[Json]) -> Json:
    """A whole answer from its stream: each field's strings, or its lists, are joined."""
    pieces: dict[str, list[Any]] = {}
    for delta in deltas:
        for name, piece in delta.items():
            pieces.setdefault(name, []).append(piece)
    return {name: _joined(each) for name, each in pieces.items()}


def _joined(pieces: list[Any]) -> Any:
    if isinstance(pieces[0], str):
        return "".join(pieces)
    return [*chain.from_iterable(pieces)] if isinstance(pieces[0], list) else pieces[-1]


def parse_body(raw: bytes) -> Json:
    try:
        document = jsontext.parse(raw)
    except ValueError as error:
        raise InvalidRequest(
            f"The body is not valid JSON: {error}. Send a JSON object.",
            cause=f"the body is not valid JSON: {error}",
        ) from None
    if not isinstance(document, dict):
        raise InvalidRequest("The body must be a JSON object.", cause="the body is no JSON object")
    return document


@dataclass
class Context:
    """What an endpoint is given: one request that has passed the guards, and the engine."""

    engine: Engine
    caller: Caller
    read_body: Callable[[], Awaitable[bytes]]
    store: ConversationStore
    working_directory: str | None = None
    path_value: str = ""
    content_type: str = ""
    model_asked: str | None = None
    submission: Submission[Any] | None = None  # the server cancels it when the caller leaves

    async def read(self, understand: Callable[[Json], T], *, or_form: bool = False) -> T:
        raw = await self.read_body()
        is_form = or_form and self.content_type.lower().startswith("multipart/")

        def parse() -> T:
            body = parse_form(raw, self.content_type) if is_form else parse_body(raw)
            if isinstance(model := body.get("model"), str):
                self.model_asked = model[:200]
            return understand(body)

        return await in_thread_if_large(len(raw), parse)

    async def generate(self, choices: Sequence[Conversation], *, streamed: bool) -> Events:
        """Returns at the first output. A failure before that is raised here."""
        if self.working_directory:
            choices = [replace(each, working_directory=self.working_directory) for each in choices]
        self.submission = self.engine.generate(choices, self.caller, streamed=streamed)
        await self.submission.channel.opened()
        return self.submission.channel

    async def embed(self, request: EmbeddingRequest) -> Embeddings:
        self.submission = self.engine.embed(request, self.caller)
        (embeddings,) = [item async for _, item in self.submission.channel]
        assert isinstance(embeddings, Embeddings)
        return embeddings


Access = Literal[
    "open",  # no secret and no limit
    "full",  # the owner's token, a client's, or the URL key
    "bulk",  # the same, with an allowance of its own that fits an upload in many pieces
    "light",  # the same, with the larger allowance of discovery and monitoring
    "owner",  # the owner's token alone, with an allowance of its own
    "ticket",  # a sign-in ticket for the status page
]


@dataclass(frozen=True)
class Endpoint:
    method: str
    path: str
    handle: Callable[[Context], Awaitable[Reply]]
    access: Access = "full"


@dataclass(frozen=True)
class Dialect:
    name: str
    prefix: str  # paths that start so get this dialect's errors, known or not
    endpoints: Sequence[Endpoint]
    refuse: Callable[[BridgeError], Reply]
