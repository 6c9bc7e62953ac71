"""Sends a model's calls to Google with the bridge's own HTTP client."""

from contextlib import AbstractAsyncContextManager, nullcontext

from geminibridge.core.attempt_events import Emit
from geminibridge.core.keys import Key
from geminibridge.core.provider import AttemptContext
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.base import ModelCall
from geminibridge.providers.google.refusals import GOOGLE
from geminibridge.providers.google.token import GoogleToken
from geminibridge.providers.shared.http import HttpClient
from geminibridge.providers.shared.http_request import HttpRequest
from geminibridge.providers.shared.replies import OnChunk


class DirectTransport:
    def __init__(self, access: GoogleAccess) -> None:
        self._access = access
        self._token = GoogleToken(access.current_settings)
        self.http = HttpClient(GOOGLE, access.current_settings)

    async def send(
        self, call: ModelCall, context: AttemptContext, on_chunk: OnChunk, emit: Emit
    ) -> None:
        with_key = bool(context.key.secret)
        path = self._access.model_path(context.model, with_key=with_key)
        url = f"{self._access.base_url(with_key=with_key)}{path}:{call.verb}"
        async with self.credentials(context.key) as headers:
            request = HttpRequest.post(url, {**headers, **call.headers}, call.body)
            await self.http.send(request, on_chunk, emit)

    def credentials(self, key: Key) -> AbstractAsyncContextManager[dict[str, str]]:
        """Gives the headers that sign a request."""
        return nullcontext({"x-goog-api-key": key.secret}) if key.secret else self._token.signed()

    def can_sign_with(self, key: Key) -> bool:
        return bool(key.secret) or self._token.is_available()
