"""Sends chat completions and embeddings to an OpenAI-compatible server."""

from contextlib import AbstractAsyncContextManager, nullcontext

from geminibridge.config.routes_file import OpenAICompatibleSpec
from geminibridge.core.attempt_events import Emit, PromptBuilt, UsageCounted
from geminibridge.core.conversation import Conversation, EmbeddingRequest
from geminibridge.core.events import FinishReason
from geminibridge.core.jsontext import without_nulls
from geminibridge.core.keys import Key
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, Provider, Vectors
from geminibridge.providers.google.token import GoogleToken
from geminibridge.providers.openai.request import CompletionBody
from geminibridge.providers.openai.response import CompletionReader, read_usage
from geminibridge.providers.shared.http import HttpClient
from geminibridge.providers.shared.http_request import HttpRequest
from geminibridge.providers.shared.network import CurrentSettings, key_ring
from geminibridge.providers.shared.optional_fields import note_task_unsent, retrying_without_refused
from geminibridge.providers.shared.refusals import RefusalReader
from geminibridge.providers.shared.replies import expecting_shape
from geminibridge.providers.shared.turn_memory import TurnMemory


class OpenAICompatibleProvider(Provider):
    def __init__(
        self, name: str, spec: OpenAICompatibleSpec, current_settings: CurrentSettings, notes: Notes
    ) -> None:
        self._spec = spec
        self.ring = key_ring(
            current_settings, lambda: spec.api_key_env, keyless=self._keyless_label
        )
        self._refusals = RefusalReader(f"The provider {name}")
        self._http = HttpClient(self._refusals, current_settings)
        self._token = GoogleToken(current_settings)
        self._memory = TurnMemory(notes, f"openai {name}")

    async def close(self) -> None:
        await self._http.close()

    async def generate(
        self, conversation: Conversation, context: AttemptContext, emit: Emit
    ) -> FinishReason:
        body = CompletionBody(
            conversation,
            context,
            await self._memory.history_of(conversation, context),
            max_tokens_field=self._spec.max_tokens_field,
            omitted=context.omitted_fields,
        )
        reader = CompletionReader(self._refusals, body.history, body.names)
        await emit(PromptBuilt(body.prompt()))
        url = f"{self._spec.base_url}/chat/completions"
        with retrying_without_refused(context, body.optional_fields):
            async with self._credentials(context.key) as headers:
                await self._http.send(
                    HttpRequest.post(url, headers, body.fields), reader.read, emit
                )
        calls, reason = reader.finish()
        for call in calls:
            await emit(call)
        return reason

    async def embed(
        self, request: EmbeddingRequest, context: AttemptContext, emit: Emit
    ) -> Vectors:
        body = {"model": context.model, "input": request.texts, "dimensions": request.dimensions}
        if request.task_field:  # each server has words of its own, which its callers know
            name, value = request.task_field
            body[name] = value
        elif request.task:
            note_task_unsent()
        url = f"{self._spec.base_url}/embeddings"
        async with self._credentials(context.key) as headers:
            http_request = HttpRequest.post(url, headers, without_nulls(body))
            reply = await self._http.fetch_document(http_request, emit)
        with expecting_shape(self._refusals.provider_name):
            if counts := reply.get("usage"):
                await emit(UsageCounted(read_usage(counts)))
            items = sorted(reply["data"], key=lambda item: item.get("index", 0))
            return [
                [float(value) for value in item["embedding"]]
                for _, item in zip(request.texts, items, strict=True)
            ]

    def _keyless_label(self) -> str | None:
        """Names the way in without a key, if there is one."""
        if self._spec.google_auth:
            return "application-default credentials"
        return None if self._spec.api_key_env else "api_key_env"  # the setting to add, if refused

    def _credentials(self, key: Key) -> AbstractAsyncContextManager[dict[str, str]]:
        """Gives the headers that sign a request."""
        if key.secret:
            return nullcontext({"authorization": f"Bearer {key.secret}"})
        return self._token.signed() if self._spec.google_auth else nullcontext({})
