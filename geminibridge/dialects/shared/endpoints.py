"""What a dialect declares, what its endpoints are given, and helpers for their responses."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Literal, TypeVar

from pydantic_core import to_json
from quart import Response

from geminibridge.core import jsontext
from geminibridge.core.channel import Channel
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Json
from geminibridge.core.engine import Engine, Submission
from geminibridge.core.errors import BridgeError, InvalidRequest
from geminibridge.core.events import Embeddings, Event, Usage
from geminibridge.core.native import NativeReply, NativeRequest
from geminibridge.core.records import Caller
from geminibridge.core.routing import Route
from geminibridge.core.tasks import Pacer, in_thread_if_large
from geminibridge.core.trace import current_capture
from geminibridge.dialects.shared.conversation_store import ConversationStore
from geminibridge.dialects.shared.forms import parse_form

T = TypeVar("T")
Events = Channel[Event]

_PIECE_BYTES = 1024 * 1024


def json_response(document: object, status: int = 200) -> Response:
    return _encoded_response(jsontext.encode(document), status)


async def long_json_response(name: str, items: Iterable[object], /, **fields: object) -> Response:
    """Answers with `fields` and a list under `name`. Others run between its large items."""
    body = bytearray(jsontext.encode({**fields, name: []}).removesuffix(b"]}"))
    async for index, item in Pacer(1).over(enumerate(items)):
        body += b"," * (index > 0) + to_json(item)  # it writes floats several times as fast
    body += b"]}"
    return _encoded_response(body, 200)


def _encoded_response(body: bytes | bytearray, status: int) -> Response:
    if len(body) <= _PIECE_BYTES:
        return Response(bytes(body), status, content_type="application/json")
    length = {"Content-Length": str(len(body))}
    return Response(_in_pieces(body), status, length, content_type="application/json")


async def _in_pieces(body: bytes | bytearray) -> AsyncIterator[bytes]:
    """Yields a large body in pieces. Whole, it would be copied several times while others wait."""
    async for start in Pacer(1).over(range(0, len(body), _PIECE_BYTES)):
        yield bytes(body[start : start + _PIECE_BYTES])


def event_stream(chunks: AsyncIterator[bytes]) -> Response:
    """Sends chunks as they come. The iterator should turn a BridgeError into an error event.

    Where the format has no such event, it lets the error out, and the server cuts the connection.
    """
    return Response(chunks, content_type="text/event-stream")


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


def _no_body() -> AsyncIterator[bytes]:
    return _in_pieces(b"")


@dataclass
class Context:
    """What an endpoint is given: one request that has passed the guards, and the engine."""

    engine: Engine
    caller: Caller
    read_body: Callable[[], Awaitable[bytes]]
    store: ConversationStore
    headers: Mapping[str, str] = field(default_factory=dict)  # by lower-case name
    query: Mapping[str, str] = field(default_factory=dict)
    stream_body: Callable[[], AsyncIterator[bytes]] = _no_body  # in place of `read_body`
    reply_headers: dict[str, str] = field(default_factory=dict)  # a refusal gets them too
    model_asked: str | None = None
    submission: Submission[Any] | None = None  # the server cancels it when the caller leaves

    async def read(self, understand: Callable[[Json], T], *, or_form: bool = False) -> T:
        raw = await self.read_body()
        content_type = self.headers.get("content-type", "")
        if capture := current_capture():
            capture.client_sent.content_type = content_type
            capture.add(capture.client_sent, raw)
        is_form = or_form and content_type.lower().startswith("multipart/")

        def parse() -> T:
            body = parse_form(raw, content_type) if is_form else parse_body(raw)
            if isinstance(model := body.get("model"), str):
                self.model_asked = model[:200]
            return understand(body)

        return await in_thread_if_large(len(raw), parse)

    @property
    def usage_so_far(self) -> Usage | None:
        """Returns the first choice's counts, if its upstream has given any yet."""
        attempts = self.submission.records[0].attempts if self.submission else []
        return attempts[-1].usage if attempts and (attempts[-1].usage or Usage()).input else None

    def route_for(self, model: str) -> Route:
        """Returns what would answer this caller under that name, or raises ModelNotFound."""
        return self.engine.router.resolve_chat(model, self.caller.model)

    async def generate(self, choices: Sequence[Conversation], *, streamed: bool) -> Events:
        """Returns at the first output. A failure before that is raised here."""
        if folder := self.headers.get("x-working-directory"):
            choices = [replace(each, working_directory=folder) for each in choices]
        self.submission = self.engine.generate(choices, self.caller, streamed=streamed)
        await self.submission.channel.opened()
        return self.submission.channel

    async def relay(
        self, request: NativeRequest, route: Route, *, streamed: bool
    ) -> Channel[Event | NativeReply]:
        """Returns at the first output, as `generate` does."""
        self.submission = self.engine.relay(request, route, self.caller, streamed=streamed)
        await self.submission.channel.opened()
        return self.submission.channel

    async def embed(self, asked: EmbeddingRequest) -> Embeddings:
        self.submission = self.engine.embed(asked, self.caller)
        (embeddings,) = [item async for _, item in self.submission.channel]
        assert isinstance(embeddings, Embeddings)
        return embeddings


Access = Literal[
    "open",  # no secret and no limit
    "full",  # the owner's token, a client's, or the URL key
    "bulk",  # the same, with an allowance of its own that fits an upload in many pieces
    "light",  # the same, with the larger allowance of discovery and monitoring
    "owner",  # the owner's token alone, with an allowance of its own
    "monitor",  # the same, or a monitor's token, which opens nothing else
    "ticket",  # a sign-in ticket for the status page
]


@dataclass(frozen=True)
class Endpoint:
    """One route, and who may call it."""

    method: str
    path: str
    handle: Callable[..., Awaitable[Response]]  # takes a Context, and the path's variables
    access: Access = "full"
    # Takes the path's variables, and says whether they hold a secret that stands in for a token.
    is_secret_path: Callable[..., bool] | None = None


@dataclass(frozen=True)
class Dialect:
    """One API that callers speak: its routes, its error shape and its credentials."""

    name: str
    prefix: str  # unknown paths that start so get this dialect's errors
    endpoints: Sequence[Endpoint]
    refuse: Callable[[BridgeError], Response]
    token_header: str | None = None  # where its clients put a token, other than Authorization
    token_parameter: str | None = None  # where they put one in a query, on this dialect's routes
    # It shares paths with another dialect, and gets the callers who send its `token_header`.
    is_known_by_header: bool = False
    explain_missing: Callable[[str], str | None] = lambda _: None  # why a path is not served
