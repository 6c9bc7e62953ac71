"""Reads an upstream's HTTP reply, whichever way it travelled: directly, or through the CLI."""

import re
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from io import BytesIO

from geminibridge.core import jsontext
from geminibridge.core.attempt_events import AttemptEvent, Emit, ResponseBytes, ResponseHead
from geminibridge.core.conversation import Json
from geminibridge.core.errors import AnswerTooLarge, CutOff, EmptyAnswer, ModelError
from geminibridge.core.event_loop import Pacer, in_thread_if_large
from geminibridge.core.events import FinishReason
from geminibridge.policy import answer_size
from geminibridge.providers.shared.event_stream import EventStream
from geminibridge.providers.shared.refusals import RefusalReader, account_error_in_finish_reason

# Takes each JSON document of a reply, and gives the events that it holds.
OnChunk = Callable[[Json], Iterable[AttemptEvent]]
_SIGNS_OF_AN_ODD_SHAPE = (LookupError, TypeError, AttributeError, ValueError)


@dataclass(frozen=True)
class HttpReply:
    status: int
    headers: Mapping[str, str]  # found by lower-case name
    read: Callable[[], Awaitable[bytes]]  # empty at the end; a BridgeError if the connection is cut


class FirstDocument:
    """An `OnChunk` for a reply that is one document."""

    def __init__(self) -> None:
        self.document: Json | None = None

    def __call__(self, document: Json) -> Iterable[AttemptEvent]:
        if self.document is None:
            self.document = document
        return ()

    def require(self) -> Json:
        if self.document is None:
            raise CutOff
        return self.document


async def read_documents(
    reply: HttpReply, refusals: RefusalReader, on_chunk: OnChunk, emit: Emit
) -> None:
    """Emits what `on_chunk` finds in each JSON document of a reply, or raises the reply's refusal.

    A reply that is no stream is a stream of one.
    """
    name = refusals.provider_name
    content_type = reply.headers.get("content-type", "")
    await emit(ResponseHead(reply.status, content_type))
    if not 200 <= reply.status < 300:
        text = (await whole_body(reply, emit)).decode(errors="replace")
        raise refusals.from_response(reply.status, text, _retry_after(reply))
    pacer = Pacer()

    async def emit_events_in(documents: list[Json]) -> None:
        for document in documents:
            for event in _events_in(document, on_chunk, name):
                await emit(event)
            await pacer.step()

    def parse(data: bytes) -> Awaitable[list[Json]]:
        return in_thread_if_large(len(data), partial(_parse_documents, data, name))

    if "event-stream" not in content_type and "ndjson" not in content_type:
        if body := await whole_body(reply, emit):
            await emit_events_in(await parse(body))
        return
    stream = EventStream(one_a_line="ndjson" in content_type)
    size = 0
    while piece := await _read_unless_cut(reply):
        await emit(ResponseBytes(piece))
        size += len(piece)
        # A provider also keeps what is not output yet, such as the pieces of a tool call.
        if size > answer_size.MAX_BYTES:
            raise AnswerTooLarge
        for data in stream.feed(piece):
            await emit_events_in(await parse(data))
    for data in stream.close():
        try:
            documents = await parse(data)
        except ModelError:
            raise CutOff from None  # the stream ended in the middle of an event
        await emit_events_in(documents)


async def whole_body(reply: HttpReply, emit: Emit) -> bytes:
    body = BytesIO()  # its value is then taken without a copy
    while piece := await reply.read():
        await emit(ResponseBytes(piece))
        body.write(piece)
        if body.tell() > answer_size.MAX_BYTES:
            raise AnswerTooLarge
    return body.getvalue()


def finish_reason(
    provider_name: str, stated: str, known: Mapping[str, FinishReason]
) -> FinishReason:
    """Translates an upstream's finish reason.

    No reason, or one that is not known to be an ending, is a failure.
    """
    if not stated:
        raise CutOff
    if stated in known:
        return known[stated]
    reason = re.sub(r"\W", "", stated)[:60]
    if error := account_error_in_finish_reason(provider_name, reason):
        raise error
    raise EmptyAnswer(
        f"{provider_name} gave up with {reason}. Try again.", cause=f"it ended with {reason}"
    )


class expecting_shape:  # it is used as a function is, but a class costs a third as much
    """Blames the upstream, and not the bridge, for a reply that has an odd shape."""

    def __init__(self, provider_name: str) -> None:
        self._provider_name = provider_name

    def __enter__(self) -> None:
        pass

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, _SIGNS_OF_AN_ODD_SHAPE):
            raise ModelError(
                f"{self._provider_name} sent a reply that the bridge cannot read. Check the "
                "provider's type and address."
            ) from None


def text_of(value: object) -> str:
    """Reads a field that is text or absent. Anything else is an odd shape."""
    if value is not None and not isinstance(value, str):
        raise TypeError
    return value or ""


def count_of(value: object) -> int:
    """Reads a count. One that is absent or impossible is 0."""
    return value if isinstance(value, int) and 0 <= value < 2**40 else 0


def _events_in(document: Json, on_chunk: OnChunk, provider_name: str) -> Iterator[AttemptEvent]:
    # As a generator, it does not catch what the receiver of an event raises.
    with expecting_shape(provider_name):
        yield from on_chunk(document)


def _retry_after(reply: HttpReply) -> float | None:
    seconds = reply.headers.get("retry-after", "")
    return float(seconds) if seconds.isascii() and seconds.isdigit() else None


async def _read_unless_cut(reply: HttpReply) -> bytes:
    """Reads a stream, and takes a broken connection for its end.

    The finish reason decides whether the answer is whole, so one that had arrived is kept.
    """
    try:
        return await reply.read()
    except CutOff:
        return b""


def _parse_documents(data: bytes, provider_name: str) -> list[Json]:
    with expecting_shape(provider_name):
        parsed = jsontext.parse(data)
        documents = parsed if isinstance(parsed, list) else [parsed]
        return list(map(dict, documents))
