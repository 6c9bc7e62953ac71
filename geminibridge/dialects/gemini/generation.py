"""generateContent and streamGenerateContent."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

from quart import Response

from geminibridge.core import jsontext
from geminibridge.core.conversation import Conversation, Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import KeepAlive
from geminibridge.core.relayed import RelayedChunk
from geminibridge.dialects.gemini.errors import error_body
from geminibridge.dialects.gemini.models import model_in
from geminibridge.dialects.gemini.request import GenerateRequest, wants_thoughts
from geminibridge.dialects.gemini.translation import to_conversation
from geminibridge.dialects.gemini.writer import chunk_for, whole_answer
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.responses import data_event, event_stream, json_response
from geminibridge.engine.channel import Channel
from geminibridge.google_api.models import GenerateContent

_PAUSE_BETWEEN_ERROR_FORMS = 0.05
_Chunks = AsyncIterator[Json | KeepAlive]


@dataclass(frozen=True)
class TranslatableGeneration(GenerateContent):
    wants_thoughts: bool = field(kw_only=True)

    @classmethod
    def read(cls, body: Json, model: str, *, streamed: bool) -> "TranslatableGeneration":
        parsed = GenerateRequest.read(body)
        return cls(
            body,
            parsed.outline(model),
            unpriced=parsed.unpriced,
            candidates=parsed.candidates,
            streamed=streamed,
            wants_thoughts=wants_thoughts(parsed),
        )

    def translate(self) -> Conversation:
        return to_conversation(GenerateRequest.read(self.body), self.outline.model)


async def generate_content(context: Context, name: str) -> Response:
    answer = await _start(context, name, streamed=False)
    chunks = [chunk async for chunk in answer if not isinstance(chunk, KeepAlive)]
    return json_response(chunks[0] if len(chunks) == 1 else whole_answer(chunks))


async def stream_generate_content(context: Context, name: str) -> Response:
    answer = await _start(context, name, streamed=True)
    if context.query.get("alt") == "sse":
        return event_stream(_as_events(answer))
    return Response(_as_array(answer), content_type="application/json")


async def _start(context: Context, name: str, *, streamed: bool) -> _Chunks:
    model = model_in(context, name)
    request = await context.read(
        lambda body: TranslatableGeneration.read(body, model, streamed=streamed)
    )
    events = await context.relay(request, streamed=streamed)
    return _chunks(context, events, streamed=streamed, with_thoughts=request.wants_thoughts)


async def _chunks(
    context: Context, events: Channel[Any], *, streamed: bool, with_thoughts: bool
) -> _Chunks:
    """Yields Google's own chunks, or another provider's events in that shape."""
    is_relayed = False
    async for _, event in events:
        if isinstance(event, KeepAlive):
            yield event
        elif isinstance(event, RelayedChunk):
            if streamed or not is_relayed:  # a whole answer is one document
                yield event.document
            is_relayed = True
        elif not is_relayed:
            assert context.submission
            model = context.submission.records[0].model
            if chunk := chunk_for(event, model, with_thoughts=with_thoughts):
                yield chunk


async def _as_events(answer: _Chunks) -> AsyncIterator[bytes]:
    try:
        async for chunk in answer:
            # Google's SDKs fail on a comment, and an empty chunk makes a chat forget the turn.
            yield b"\n" if isinstance(chunk, KeepAlive) else data_event(chunk)
    except BridgeError as error:
        # Vercel sees only the first form. The Gemini CLI sees only the second, if it comes alone.
        yield data_event(error_body(error))
        await asyncio.sleep(_PAUSE_BETWEEN_ERROR_FORMS)
        yield jsontext.encode(error_body(error)) + b"\n"


async def _as_array(answer: _Chunks) -> AsyncIterator[bytes]:
    separator = b"["
    try:
        async for chunk in answer:
            if isinstance(chunk, KeepAlive):
                yield b"\n"
            else:
                yield separator + jsontext.encode(chunk)
                separator = b",\r\n"
    except BridgeError as error:
        yield separator + jsontext.encode(error_body(error))
    yield b"]"
