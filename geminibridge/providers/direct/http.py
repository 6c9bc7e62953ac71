"""Pooled HTTP to one upstream: proxies, certificates, server-sent events and refusals."""

import ipaddress
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from http.cookiejar import CookieJar, DefaultCookiePolicy
from urllib.parse import urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

import httpx

from geminibridge import __version__
from geminibridge.config.environment import Environment
from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import ModelError, Unreachable, cut_off
from geminibridge.core.provider import NotReady, Provider
from geminibridge.providers.failures import expecting_shape, from_refusal
from geminibridge.providers.keys import KeyRing

_LARGEST_MESSAGE = 64 * 1024 * 1024
_CONNECT_SECONDS = 10


def proxy_for(url: str, environment: Environment) -> str | None:
    parts = urlsplit(url)
    host = parts.hostname or ""
    with suppress(ValueError):
        if host == "localhost" or ipaddress.ip_address(host).is_loopback:
            return None
    if proxy_bypass_environment(host, {"no": environment.get("NO_PROXY") or ""}):
        return None
    proxy = environment.get("HTTPS_PROXY" if parts.scheme == "https" else "HTTP_PROXY")
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"


class HttpProvider(Provider):
    def __init__(self, who: str, environment: Environment, ring: KeyRing) -> None:
        self.who = who
        self.ring = ring
        self._environment = environment
        self._clients: dict[str | None, httpx.AsyncClient] = {}

    def readiness(self) -> NotReady | None:
        return self.ring.readiness()

    async def close(self) -> None:
        for client in self._clients.values():
            await client.aclose()

    async def post(self, url: str, headers: Mapping[str, str], body: Json) -> Json:
        async with self._exchange(url, headers, body) as response:
            return self._document(await _whole(response))

    async def post_for_events(
        self, url: str, headers: Mapping[str, str], body: Json
    ) -> AsyncGenerator[Json, None]:
        """A reply that is not a stream counts as a stream of one."""
        async with self._exchange(url, headers, body) as response:
            if "event-stream" not in response.headers.get("content-type", ""):
                if whole := await _whole(response):
                    yield self._document(whole)
                return
            events = EventStream()
            async for received in response.aiter_bytes():
                for data in events.feed(received):
                    yield self._document(data)
            for data in events.close():
                try:
                    yield self._document(data)
                except ModelError:
                    raise cut_off() from None

    @asynccontextmanager
    async def _exchange(
        self, url: str, headers: Mapping[str, str], body: Json
    ) -> AsyncIterator[httpx.Response]:
        response = None
        try:
            async with self._client(url).stream(
                "POST", url, headers=headers, content=jsontext.encode(body)
            ) as response:
                if not response.is_success:
                    text = (await _whole(response)).decode(errors="replace")
                    wait = response.headers.get("retry-after", "")
                    seconds = float(wait) if wait.isascii() and wait.isdigit() else None
                    raise from_refusal(self.who, response.status_code, text, seconds)
                yield response
        except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError) as error:
            if response is not None:
                raise cut_off() from None
            raise Unreachable(
                f"Cannot reach {self.who} at {urlsplit(url).hostname}: "
                f"{str(error).rstrip('.') or type(error).__name__}. "
                "Check the address, the network and the proxy settings.",
                passing=True,
            ) from None

    def _document(self, raw: bytes) -> Json:
        with expecting_shape(self.who):
            document = jsontext.parse(raw)
            return dict(document[0] if isinstance(document, list) else document)

    def _client(self, url: str) -> httpx.AsyncClient:
        proxy = proxy_for(url, self._environment)
        if proxy not in self._clients:
            try:
                self._clients[proxy] = httpx.AsyncClient(
                    proxy=proxy,
                    verify=self._trust(),
                    trust_env=False,
                    cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
                    timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),  # the core has the rest
                    limits=httpx.Limits(max_connections=None, keepalive_expiry=60),
                    headers={
                        "content-type": "application/json",
                        "user-agent": f"geminibridge/{__version__}",
                    },
                )
            except (OSError, ValueError, ImportError, httpx.InvalidURL):
                raise ModelError(
                    "The proxy or certificate settings cannot be used. Check HTTPS_PROXY (it must "
                    "be http:// or https://), SSL_CERT_FILE and NODE_EXTRA_CA_CERTS."
                ) from None
        return self._clients[proxy]

    def _trust(self) -> ssl.SSLContext:
        file, folder = map(self._environment.get, ("SSL_CERT_FILE", "SSL_CERT_DIR"))
        if file or folder:
            context = ssl.create_default_context(cafile=file, capath=folder)
        else:
            context = httpx.create_ssl_context(trust_env=False)
        if extra := self._environment.get("NODE_EXTRA_CA_CERTS"):
            context.load_verify_locations(extra)
        return context


class EventStream:
    """Splits on bytes: httpx's own line reader also breaks at U+2028, in the middle of a text."""

    def __init__(self) -> None:
        self._unfinished = bytearray()
        self._data: list[bytes] = []

    def feed(self, received: bytes) -> list[bytes]:
        self._unfinished += received
        if len(self._unfinished) > _LARGEST_MESSAGE:
            raise cut_off()
        if b"\n" not in received:
            return []
        *lines, self._unfinished = self._unfinished.split(b"\n")
        events = []
        for line in (bytes(line).removesuffix(b"\r") for line in lines):
            if line.startswith(b"data:"):
                self._data.append(line[5:].strip())
            elif line.startswith((b"{", b"}", b" ")):  # Google ends a failed stream with bare JSON
                self._data.append(line)
            elif not line:
                events.append(b"\n".join(self._data))
                self._data = []
        return [event for event in events if event.strip() and event != b"[DONE]"]

    def close(self) -> list[bytes]:
        return self.feed(b"\n\n")


async def _whole(response: httpx.Response) -> bytes:
    body = bytearray()
    async for received in response.aiter_bytes():
        body += received
        if len(body) > _LARGEST_MESSAGE:
            raise cut_off()
    return bytes(body)
