"""One attempt at a Gemini model, the same whether the CLI or the bridge itself carries it."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

from geminibridge.core.attempt_events import CountCallOffered, Emit, PromptBuilt, SearchLeftOut
from geminibridge.core.conversation import Conversation, Json, Tier
from geminibridge.core.errors import WorkerLost
from geminibridge.core.events import FinishReason, Usage
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, NeedsContinuation, Provider
from geminibridge.core.requests import Request
from geminibridge.core.trace import note_change
from geminibridge.google_api import tiers
from geminibridge.google_api.models import (
    CountInput,
    CountTokens,
    EmbedContent,
    GenerateContent,
    prompt_in,
)
from geminibridge.providers.google import addressing
from geminibridge.providers.google.files import file_type_fields, transcode_media
from geminibridge.providers.google.hang_up import DeferredHangUp
from geminibridge.providers.google.refusals import GOOGLE, explaining_refused_search, search_field
from geminibridge.providers.google.relay import RelayedReply
from geminibridge.providers.google.request import GeminiRequest
from geminibridge.providers.google.response import Continuation, GeminiResponse
from geminibridge.providers.google.usage import usage_in
from geminibridge.providers.shared.optional_fields import retrying_without_refused
from geminibridge.providers.shared.replies import FirstDocument, OnChunk, expecting_shape
from geminibridge.providers.shared.turn_memory import TurnMemory
from geminibridge.vendors import COUNT, GEMINI_API, STREAM, VERTEX, WHOLE

_VERTEX_TIER_HEADER = "x-vertex-ai-llm-shared-request-type"
_TIER_FIELDS = ("serviceTier", "service_tier")


@dataclass(frozen=True)
class ModelCall:
    """A body for one of a model's verbs. The transport adds the address and the credentials."""

    verb: str
    body: Json = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict)


class BaseGeminiProvider(Provider):
    """What the CLI route and the direct route share: all but the transport."""

    def __init__(self, notes: Notes, *, vertex: bool) -> None:
        self._vertex = vertex
        self._memory = TurnMemory(notes, VERTEX if vertex else GEMINI_API)

    @abstractmethod
    async def _transport(
        self, call: ModelCall, context: AttemptContext, on_chunk: OnChunk, emit: Emit
    ) -> None:
        """Sends a call, and emits what `on_chunk` finds in each chunk of the reply."""

    async def send(self, request: Request, context: AttemptContext, emit: Emit) -> object:
        match request:
            case GenerateContent() | EmbedContent():
                return await self._relay(request, context, emit)
            case CountTokens():
                body = addressing.count_tokens_body(
                    request.body, context.model, vertex=self._vertex
                )
                return await self._count(body, context, emit)
            case CountInput():
                return await self._count_input(request, context, emit)
        return await super().send(request, context, emit)

    async def generate(
        self, conversation: Conversation, context: AttemptContext, emit: Emit
    ) -> FinishReason | NeedsContinuation:
        can_do_without_search = bool(conversation.tools)
        omitted = context.omitted_fields
        key_may_search = search_field(context.key) not in omitted
        if conversation.web and can_do_without_search and not key_may_search:
            note_change("Search was left out, because this key may not search.")
            conversation = replace(conversation, web=frozenset())
            await emit(SearchLeftOut())
        conversation = await transcode_media(conversation, context.facts, omitted)
        request = await GeminiRequest.build(conversation, context, self._memory, omitted)
        earlier = conversation.options_for(Continuation)
        body = request.body()
        if earlier.token:
            body["continuationToken"] = earlier.token
        call = self._call_on_tier(STREAM, body, conversation.tier)
        response = GeminiResponse(request, earlier)
        hang_up = DeferredHangUp(conversation, emit)
        optional = chain(request.optional_fields, file_type_fields(conversation))
        with (
            retrying_without_refused(context, optional),
            explaining_refused_search(
                context.key, searches=request.searches, can_do_without=can_do_without_search
            ),
            hang_up.keeping_complete_answer(),
        ):
            await self._send_billed(call, context, response, hang_up.emit)
        request.contents.forget_stale_signatures()
        max_tokens = conversation.sampling.max_tokens or context.facts.context_tokens
        with expecting_shape("Google"):
            result = response.finish(max_tokens)
            sources = None if isinstance(result, NeedsContinuation) else response.sources()
        if sources:
            await emit(sources)
        return result

    def _call_on_tier(self, verb: str, body: Json, tier: Tier | None) -> ModelCall:
        """The Gemini API reads the tier in the body, and Vertex in a header."""
        if not tier:
            return ModelCall(verb, body)
        headers = tiers.headers_for(tier)
        if self._vertex:
            body = {name: value for name, value in body.items() if name not in _TIER_FIELDS}
            headers[_VERTEX_TIER_HEADER] = tier
        elif body.keys().isdisjoint(_TIER_FIELDS):
            body = body | {"serviceTier": tier}
        return ModelCall(verb, body, headers)

    async def _relay(
        self, request: GenerateContent | EmbedContent, context: AttemptContext, emit: Emit
    ) -> FinishReason:
        body = addressing.with_model(request.body, context.model, vertex=self._vertex)
        if isinstance(request, GenerateContent):
            verb = STREAM if request.streamed else WHOLE
        else:
            verb = "batchEmbedContents" if request.is_batch else "embedContent"
            if size := request.default_dimensions:
                body = addressing.with_default_dimensions(body, size, vertex=self._vertex)
        call = self._call_on_tier(verb, body, request.outline.tier)
        reply = RelayedReply(request)
        await self._send_billed(call, context, reply, emit)
        return reply.finish()

    async def _send_billed(
        self,
        call: ModelCall,
        context: AttemptContext,
        reader: GeminiResponse | RelayedReply,
        emit: Emit,
    ) -> None:
        await emit(CountCallOffered(CountInput(body=call.body)))
        await emit(PromptBuilt(prompt_in(call.body)))
        try:
            await self._transport(call, context, reader.read, emit)
        except WorkerLost:
            if not reader.has_ended:  # an answer that has come whole is paid for, and is kept
                raise

    async def _count_input(self, request: CountInput, context: AttemptContext, emit: Emit) -> Usage:
        body = addressing.count_input_body(request.body, context.model, vertex=self._vertex)
        counts = await self._count(body, context, emit)
        with expecting_shape("Google"):
            return usage_in(counts | {"promptTokenCount": counts["totalTokens"]})

    async def _count(self, body: Json, context: AttemptContext, emit: Emit) -> Json:
        first = FirstDocument()
        await self._transport(ModelCall(COUNT, body), context, first, emit)
        counts = first.require()
        if error := counts.get("error"):
            raise GOOGLE.from_event(error)
        return counts
