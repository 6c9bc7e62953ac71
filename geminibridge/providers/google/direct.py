"""The Gemini API and Vertex, without the CLI."""

import math
from array import array
from dataclasses import dataclass
from urllib.parse import quote

from geminibridge.config.routes_file import GeminiApiSpec, VertexSpec
from geminibridge.core.attempt_events import Emit, UsageCounted
from geminibridge.core.conversation import EmbeddingRequest, Json
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import Usage
from geminibridge.core.jsontext import without_nulls
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, Vectors
from geminibridge.core.requests import ListModels, ModelPage, Request
from geminibridge.core.token_estimates import estimated_embedding_tokens
from geminibridge.google_api.interactions import CreateInteraction, InteractionCall
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.base import BaseGeminiProvider, ModelCall
from geminibridge.providers.google.catalog import parse_model_list
from geminibridge.providers.google.direct_transport import DirectTransport
from geminibridge.providers.google.interactions import Interactions
from geminibridge.providers.google.resources import ResourceCall, Resources
from geminibridge.providers.shared.http_request import HttpRequest
from geminibridge.providers.shared.network import CurrentSettings
from geminibridge.providers.shared.replies import OnChunk, count_of, expecting_shape, text_of

_MAX_PAGES = 50


@dataclass(frozen=True, kw_only=True)
class _ListMoreModels(ListModels):
    page_token: str
    page_number: int


class DirectProvider(BaseGeminiProvider):
    max_embedding_batch = 100

    def __init__(
        self, spec: GeminiApiSpec | VertexSpec, current_settings: CurrentSettings, notes: Notes
    ) -> None:
        self._access = GoogleAccess.of(spec, current_settings)
        super().__init__(notes, vertex=self._access.vertex)
        self.ring = self._access.key_ring(spec.api_key_env)
        self._direct = DirectTransport(self._access)
        self._http = self._direct.http
        self._interactions = Interactions(self._access, self._http)
        self._resources = Resources(self._access, self._http)

    async def close(self) -> None:
        await self._http.close()

    async def send(self, request: Request, context: AttemptContext, emit: Emit) -> object:
        if isinstance(request, CreateInteraction):
            return await self._interactions.create(request, context, emit)
        if isinstance(request, InteractionCall):
            return await self._interactions.call(request, context, emit)
        if isinstance(request, ResourceCall):
            return await self._resources.call(request, context.key, emit)
        return await super().send(request, context, emit)

    async def list_models(
        self, request: ListModels, context: AttemptContext, emit: Emit
    ) -> ModelPage:
        url = self._access.base_url(with_key=bool(context.key.secret)) + self._access.listing_path
        page_number = 1
        if isinstance(request, _ListMoreModels):
            url += f"&pageToken={quote(request.page_token, '')}"
            page_number = request.page_number
        async with self._direct.credentials(context.key) as headers:
            page = await self._http.fetch_document(HttpRequest("GET", url, headers), emit)
        with expecting_shape("Google"):
            models = parse_model_list(page)
            token = text_of(page.get("nextPageToken"))
        if not token or page_number == _MAX_PAGES:
            return ModelPage(models)
        return ModelPage(models, _ListMoreModels(page_token=token, page_number=page_number + 1))

    async def embed(
        self, request: EmbeddingRequest, context: AttemptContext, emit: Emit
    ) -> Vectors:
        url = self._access.embedding_url(context.model)
        body = self._embedding_body(request, context.model)
        async with self._direct.credentials(context.key) as headers:
            reply = await self._http.fetch_document(HttpRequest.post(url, headers, body), emit)
        with expecting_shape("Google"):
            counted = count_of((reply.get("usageMetadata") or {}).get("promptTokenCount"))
        await emit(UsageCounted(Usage(input=counted or estimated_embedding_tokens(request.texts))))
        vectors: Vectors = []
        with expecting_shape("Google"):
            pairs = zip(request.texts, reply["embeddings"], strict=True)
            async for _, embedding in Pacer(4).over(pairs):
                values = array("d", embedding["values"])
                # Callers expect unit vectors, and Google does not rescale a shortened one.
                if request.dimensions and (length := math.hypot(*values)):
                    values = array("d", [value / length for value in values])
                vectors.append(values)
        return vectors

    def _embedding_body(self, request: EmbeddingRequest, model: str) -> Json:
        task = request.task.upper() if request.task else None
        config = without_nulls({"outputDimensionality": request.dimensions, "taskType": task})
        options: Json
        if self._access.vertex:
            options = {"embedContentConfig": config} if config else {}
        else:
            options = {"model": f"models/{model}", **config}
        requests = [{"content": {"parts": [{"text": text}]}, **options} for text in request.texts]
        return {"requests": requests}

    async def _transport(
        self, call: ModelCall, context: AttemptContext, on_chunk: OnChunk, emit: Emit
    ) -> None:
        await self._direct.send(call, context, on_chunk, emit)
