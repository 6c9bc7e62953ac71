"""Sends the requests of the Interactions API."""

from collections.abc import Mapping
from urllib.parse import urlencode

from geminibridge.core import jsontext
from geminibridge.core.attempt_events import CountCallOffered, Emit
from geminibridge.core.conversation import Conversation, Json, Media, Part, Text
from geminibridge.core.errors import CutOff
from geminibridge.core.events import FinishReason
from geminibridge.core.provider import AttemptContext, NeedsResume
from geminibridge.google_api import tiers
from geminibridge.google_api.interaction_chunks import InteractionChunk
from geminibridge.google_api.interactions import (
    CancelInteraction,
    CreateInteraction,
    DeleteInteraction,
    GetInteraction,
    InteractionCall,
    StreamInteraction,
)
from geminibridge.google_api.models import CountInput
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.interaction_reply import InteractionReply
from geminibridge.providers.shared.http import HttpClient
from geminibridge.providers.shared.replies import FirstDocument
from geminibridge.resources.names import interaction_name
from geminibridge.vendors import GoogleOptions

_PATH = "/v1beta/interactions"


class Interactions:
    def __init__(self, access: GoogleAccess, http: HttpClient) -> None:
        self._access = access
        self._http = http

    async def create(
        self, request: CreateInteraction, context: AttemptContext, emit: Emit
    ) -> FinishReason | NeedsResume:
        options = request.outline.options_for(GoogleOptions)
        continues_stored_content = options.previous_interaction or options.cached_content
        # Google's count leaves out what is stored, so for text that continues it the estimate wins.
        if not (continues_stored_content and request.outline.has_estimable_tokens):
            await emit(CountCallOffered(_count_call(request.outline)))
        body = request.body if request.agent else request.body | {"model": context.model}
        headers = tiers.headers_for(request.outline.tier)
        http_request = self._access.keyed_request(
            "POST", _PATH, context.key, body=jsontext.encode_utf8(body), headers=headers
        )
        reply = InteractionReply(holds_opening=not request.is_background)
        try:
            await self._http.send(http_request, reply.read, emit)
            return reply.finish()
        except CutOff:
            if not (request.is_stored and reply.interaction_id and reply.last_event_id):
                raise
        # Google goes on with a stored answer, and bills all of it.
        interaction_name(reply.interaction_id)  # raises if the id could not stand in a path
        query = {"stream": "true", "last_event_id": reply.last_event_id}
        return NeedsResume(StreamInteraction(id=reply.interaction_id, query=query))

    async def call(
        self, call: InteractionCall, context: AttemptContext, emit: Emit
    ) -> FinishReason:
        method, path = _method_and_path(call)
        http_request = self._access.keyed_request(method, path, context.key)
        if isinstance(call, StreamInteraction):
            reply = InteractionReply(holds_opening=False)
            await self._http.send(http_request, reply.read, emit)
            return reply.finish()
        first = FirstDocument()
        await self._http.send(http_request, first, emit)
        await emit(InteractionChunk(first.document or {}))
        return "stop"


def _method_and_path(call: InteractionCall) -> tuple[str, str]:
    path = f"{_PATH}/{call.id}"
    match call:
        case GetInteraction(query=query) | StreamInteraction(query=query):
            return "GET", _with_query(path, query)
        case CancelInteraction():
            return "POST", f"{path}/cancel"
        case DeleteInteraction():
            return "DELETE", path
    raise TypeError(type(call))


def _with_query(path: str, query: Mapping[str, str]) -> str:
    return f"{path}?{urlencode(query)}" if query else path


def _count_call(outline: Conversation) -> CountInput:
    """Spells an interaction's input for countTokens, which takes no interaction."""
    return CountInput(body={"contents": [{"parts": [_as_part(part) for part in outline.parts()]}]})


def _as_part(part: Part) -> Json:
    if not isinstance(part, Media):
        return {"text": part.text if isinstance(part, Text) and part.text else " "}
    mime_type = {} if part.mime_type.endswith("/") else {"mimeType": part.mime_type}
    if part.url:
        return {"fileData": mime_type | {"fileUri": part.url}}
    return {"inlineData": mime_type | {"data": part.base64}}
