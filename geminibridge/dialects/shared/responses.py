"""Writes responses, whole or streamed."""

from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import asdict
from itertools import chain
from typing import Any

from quart import Response

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import Sources
from geminibridge.dialects.shared.batching import joined_when_ready

_PIECE_BYTES = 1024 * 1024


def json_response(document: object, status: int = 200) -> Response:
    return _encoded_response(jsontext.encode(document), status)


async def long_json_response(name: str, items: Iterable[object], /, **fields: object) -> Response:
    """Answers with `fields` and a list under `name`. Other requests run between its items."""
    body = bytearray(jsontext.encode({**fields, name: []}).removesuffix(b"]}"))
    async for index, item in Pacer(1).over(enumerate(items)):
        if index > 0:
            body += b","
        body += jsontext.encode(item)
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
    return Response(joined_when_ready(chunks), content_type="text/event-stream")


async def encode_stream(
    documents: AsyncIterator[Json],
    encode: Callable[[Json], bytes],
    error_body: Callable[[BridgeError], Json],
) -> AsyncIterator[bytes]:
    """Encodes a stream's documents, and a failure as its last one."""
    try:
        async for document in documents:
            yield encode(document)
    except BridgeError as error:
        yield encode(error_body(error))


def data_event(document: Json) -> bytes:
    """Encodes a server-sent event that has only data."""
    return b"data: %b\n\n" % jsontext.encode(document)


def named_event(document: Json, name_field: str = "type") -> bytes:
    """Encodes a server-sent event, which is named by one of the document's fields."""
    return b"event: %b\n%b" % (document[name_field].encode(), data_event(document))


def fold_deltas(deltas: Iterable[Json]) -> Json:
    """Makes a whole answer of a stream's deltas, by joining each field's strings or lists."""
    pieces: dict[str, list[Any]] = {}
    for delta in deltas:
        for name, piece in delta.items():
            pieces.setdefault(name, []).append(piece)
    return {name: _join(values) for name, values in pieces.items()}


def _join(pieces: list[Any]) -> Any:
    """Joins strings or lists. Of any other values, the last counts."""
    if isinstance(pieces[0], str):
        return "".join(pieces)
    if isinstance(pieces[0], list):
        return list(chain.from_iterable(pieces))
    return pieces[-1]


def suggestions_field(sources: Sources) -> Json:
    """Returns the field that every dialect adds beside its sources, or nothing."""
    return {"search_suggestions": asdict(sources.suggestions)} if sources.suggestions else {}
