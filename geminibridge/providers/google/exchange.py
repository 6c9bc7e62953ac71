"""One attempt at Gemini, the same whether the CLI or the bridge itself carries it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from geminibridge.config.settings import Settings
from geminibridge.core.conversation import Conversation, Json
from geminibridge.core.errors import WorkerLost
from geminibridge.core.events import FinishReason, Usage
from geminibridge.core.history import WINDOW_NOTICE
from geminibridge.core.native import NativeRequest
from geminibridge.core.provider import Emit, EmitNative
from geminibridge.core.records import Attempt
from geminibridge.core.trace import note_change
from geminibridge.providers.google.attachments import refusable_types, with_files_mended
from geminibridge.providers.google.options import COUNT, STREAM, GoogleOptions
from geminibridge.providers.google.relay import RelayedReply, count_body, relayed_body
from geminibridge.providers.google.request import GeminiRequest
from geminibridge.providers.google.response import Continuation, GeminiResponse, usage_in
from geminibridge.providers.google.search_quota import SearchQuota
from geminibridge.providers.shared.failures import expecting_shape
from geminibridge.providers.shared.optional_fields import OptionalFields
from geminibridge.providers.shared.turn_memory import TurnMemory

_TIER_HEADER = "x-vertex-ai-llm-shared-request-type"
# Sends a body to a model's verb with more headers, and gives each chunk of the reply to a function.
Transport = Callable[[Attempt, str, Json, dict[str, str], Callable[[Json], None]], Awaitable[None]]


class Gemini:
    def __init__(self, transport: Transport, settings: Settings, *, vertex: bool) -> None:
        self._transport = transport
        self._settings = settings
        self._vertex = vertex
        self._memory = TurnMemory()
        self._search_quota = SearchQuota()
        self._optional_fields = OptionalFields()

    async def generate(
        self, conversation: Conversation, attempt: Attempt, emit: Emit
    ) -> FinishReason:
        if conversation.web and conversation.tools and not self._search_quota.allows(attempt.key):
            note_change("Search was left out, because this key may not search.")
            conversation = replace(conversation, web=frozenset())
            attempt.may_search = False
        conversation = await with_files_mended(conversation, self._optional_fields.omitted(attempt))
        request = GeminiRequest(
            conversation, attempt, self._memory, self._optional_fields.omitted(attempt)
        )
        body = request.body(self._settings.gemini_safety_threshold)
        if "cachedContent" in body and request.history.system == [WINDOW_NOTICE]:
            del body["systemInstruction"]  # Google takes none beside a cache
        headers: dict[str, str] = {}
        if not (self._vertex or self._settings.gemini_store_requests):  # Vertex has no such field
            body["store"] = False
        if (tier := conversation.options_for(GoogleOptions).tier) and self._vertex:
            headers[_TIER_HEADER] = tier
        elif tier:
            body["serviceTier"] = tier
        if (earlier := conversation.options_for(Continuation)).token:
            body["continuationToken"] = earlier.token
        response = GeminiResponse(request, attempt, emit, earlier)
        searches = {"googleSearch": {}} in body.get("tools", ())
        with (
            self._optional_fields.watching(
                attempt, request.optional | refusable_types(conversation)
            ),
            self._search_quota.watching(
                attempt.key, searches=searches, can_do_without=bool(conversation.tools)
            ),
        ):
            await self._send(attempt, STREAM, body, headers, response)
        for stale in request.contents.unsigned:
            stale.fields.pop("signature", None)
            stale.fields.pop("searches", None)
        with expecting_shape("Google"):
            return response.finish(conversation.sampling.max_tokens or attempt.facts.context_tokens)

    async def relay(self, request: NativeRequest, attempt: Attempt, emit: EmitNative) -> None:
        body = relayed_body(request, attempt, self._settings, vertex=self._vertex)
        reply = RelayedReply(request, attempt, emit)
        await self._send(attempt, request.action, body, {}, reply)
        reply.finish()

    async def count_input(self, sent: Json, attempt: Attempt) -> Usage:
        replies: list[Json] = []
        body = count_body(sent, attempt.model, vertex=self._vertex)
        await self._transport(attempt, COUNT, body, {}, replies.append)
        with expecting_shape("Google"):
            return usage_in(replies[0] | {"promptTokenCount": replies[0]["totalTokens"]})

    async def _send(
        self,
        attempt: Attempt,
        verb: str,
        body: Json,
        headers: dict[str, str],
        reader: GeminiResponse | RelayedReply,
    ) -> None:
        attempt.sent_body = body
        try:
            await self._transport(attempt, verb, body, headers, reader.read)
        except WorkerLost:
            if not reader.has_ended:  # an answer that has come whole is paid for, and is kept
                raise
