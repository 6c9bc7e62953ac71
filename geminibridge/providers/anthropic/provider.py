"""Sends conversations to Anthropic's Messages API."""

from geminibridge.config.routes_file import AnthropicSpec
from geminibridge.core.attempt_events import Emit, PromptBuilt
from geminibridge.core.conversation import Conversation
from geminibridge.core.events import FinishReason
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, Provider
from geminibridge.providers.anthropic.refusals import retrying_without_thinking
from geminibridge.providers.anthropic.request import MessagesBody
from geminibridge.providers.anthropic.response import MessagesReader
from geminibridge.providers.shared.http import HttpClient
from geminibridge.providers.shared.http_request import HttpRequest
from geminibridge.providers.shared.network import CurrentSettings, key_ring
from geminibridge.providers.shared.refusals import RefusalReader
from geminibridge.providers.shared.turn_memory import TurnMemory


class AnthropicProvider(Provider):
    def __init__(
        self, name: str, spec: AnthropicSpec, current_settings: CurrentSettings, notes: Notes
    ) -> None:
        self.ring = key_ring(current_settings, lambda: spec.api_key_env)
        self._url = f"{spec.base_url.removesuffix('/v1')}/v1/messages"
        self._refusals = RefusalReader(f"The provider {name}")
        self._http = HttpClient(self._refusals, current_settings)
        self._memory = TurnMemory(notes, f"anthropic {name}")

    async def close(self) -> None:
        await self._http.close()

    async def generate(
        self, conversation: Conversation, context: AttemptContext, emit: Emit
    ) -> FinishReason:
        history = await self._memory.history_of(conversation, context)
        body = MessagesBody(conversation, context, history)
        await emit(PromptBuilt(body.prompt()))
        reader = MessagesReader(self._refusals, body.history, body.names)
        headers = {"x-api-key": context.key.secret, "anthropic-version": "2023-06-01"}
        request = HttpRequest.post(self._url, headers, body.fields)
        with retrying_without_thinking(context):
            await self._http.send(request, reader.read, emit)
        calls, reason = reader.finish()
        for call in calls:
            await emit(call)
        return reason
