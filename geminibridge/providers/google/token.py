"""Signs requests with Google's application-default credentials."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from geminibridge.config.snapshot import Snapshot
from geminibridge.core.errors import KeyRefused, ModelError, Unreachable
from geminibridge.core.secrets import redact
from geminibridge.providers.shared.error_bodies import reason_in
from geminibridge.providers.shared.network import CurrentSettings, proxy_for
from geminibridge.providers.shared.tls import tls_context

_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_TIMEOUT = 20  # seconds, for the token service


class GoogleToken:
    def __init__(self, current_settings: CurrentSettings) -> None:
        self._current_settings = current_settings
        self._credentials: Any = None
        self._credentials_file: str | None = None
        self._refresh: asyncio.Task[None] | None = None
        self._refused_token: str | None = None

    def is_available(self) -> bool:
        """Says whether google-auth is installed, which is an extra."""
        return find_spec("google") is not None and find_spec("google.auth") is not None

    @asynccontextmanager
    async def signed(self) -> AsyncIterator[dict[str, str]]:
        """Yields the headers that sign a request.

        A token can be revoked, so the refusal of one that is not new earns another attempt.
        """
        is_new = not self._has_valid_token()
        if is_new:
            await self._refresh_once()
        token = self._credentials.token
        try:
            yield self._headers()
        except KeyRefused as error:
            error.message = redact(error.message, [token])
            if not is_new:
                error.retry_at_once = True
                self._refused_token = token
            raise

    def _has_valid_token(self) -> bool:
        file = self._current_settings().settings.google_application_credentials
        if self._credentials is None or file != self._credentials_file:
            return False
        # google-auth calls a token invalid some minutes before it expires.
        return bool(self._credentials.valid and self._credentials.token != self._refused_token)

    async def _refresh_once(self) -> None:
        """Shares one refresh among all who wait for it, and goes on whichever of them leaves."""
        if self._refresh is None or self._refresh.done():
            self._refresh = asyncio.create_task(self._load_credentials())
            # Marks a failure as seen, in case every waiter has left.
            self._refresh.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.shield(self._refresh)

    async def _load_credentials(self) -> None:
        snapshot = self._current_settings()
        self._credentials = await asyncio.to_thread(_fetch_credentials, snapshot)
        self._credentials_file = snapshot.settings.google_application_credentials
        self._refused_token = None

    def _headers(self) -> dict[str, str]:
        headers = {"authorization": f"Bearer {self._credentials.token}"}
        settings = self._current_settings().settings
        if payer := settings.google_cloud_quota_project or self._credentials.quota_project_id:
            headers["x-goog-user-project"] = payer
        return headers


def _fetch_credentials(snapshot: Snapshot) -> Any:
    """Loads the credentials and gets a token, with the bridge's own proxy and certificates."""
    try:
        import google.auth
        import requests
        from google.auth import exceptions
        from google.auth.transport.requests import Request
    except ImportError:
        raise ModelError(
            "Signing in to Vertex needs google-auth. In the clone, run "
            '`pipx install --force ".[vertex]"`.'
        ) from None
    library: Any = google.auth
    with requests.Session() as session:
        session.trust_env = False
        adapter: Any = requests.adapters.HTTPAdapter()
        tls = {"ssl_context": tls_context(snapshot)}
        adapter.poolmanager.connection_pool_kw |= tls
        adapter.proxy_manager_for = partial(adapter.proxy_manager_for, **tls)
        session.mount("https://", adapter)
        send = partial(Request(session), timeout=_TIMEOUT)

        def send_through_proxy(url: str, *args: Any, **options: Any) -> Any:
            proxy = proxy_for(url, snapshot.settings)
            return send(url, *args, proxies={"all": proxy} if proxy else {}, **options)

        try:
            if file := snapshot.settings.google_application_credentials:
                credentials, _ = library.load_credentials_from_file(file, scopes=_SCOPES)
            else:
                credentials, _ = library.default(scopes=_SCOPES)
            credentials.refresh(send_through_proxy)
        except exceptions.TransportError:
            raise Unreachable(
                "Cannot reach Google's token service. Check the network and the proxy.",
                retryable=True,
            ) from None
        except exceptions.GoogleAuthError as error:
            reason = reason_in(str(error.args[0]) if error.args else "")
            raise KeyRefused(f"Google's sign-in failed: {reason}") from None
    return credentials
