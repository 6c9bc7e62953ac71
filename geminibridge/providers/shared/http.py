"""Pooled HTTP to one upstream."""

import socket
import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import aiohttp
import certifi
import truststore

from geminibridge import __version__
from geminibridge.config.environment import Environment
from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import CutOff, SetupError
from geminibridge.core.keys import KeyRing, redacted
from geminibridge.core.provider import Provider
from geminibridge.providers.shared import network
from geminibridge.providers.shared.replies import HttpReply, read_documents

_CONNECT_SECONDS = 10
_IDLE_SECONDS = 180
# The probes find a connection that a router has forgotten, before a request does.
_PROBES = {"TCP_KEEPIDLE": 15, "TCP_KEEPALIVE": 15, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 5}


class HttpProvider(Provider):
    def __init__(self, who: str, environment: Environment, ring: KeyRing) -> None:
        self.who = who
        self.ring = ring
        self._environment = environment
        self._sockets_opened = 0
        self._session: aiohttp.ClientSession | None = None

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def exchange(
        self, url: str, headers: Mapping[str, str], body: Json | None, take: Callable[[Json], None]
    ) -> None:
        """Gives `take` each document of the reply, as it comes. With no body, it is a GET."""
        encoded = None if body is None else jsontext.encode_utf8(body)
        async with await self._send(url, headers, encoded) as response:
            reply = HttpReply(response.status, response.headers, partial(_read, response))
            await read_documents(reply, self.who, take)

    async def document(
        self, url: str, headers: Mapping[str, str], body: Json | None = None
    ) -> Json:
        documents: list[Json] = []
        await self.exchange(url, headers, body, documents.append)
        if not documents:
            raise CutOff
        return documents[0]

    async def _send(
        self, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> aiohttp.ClientResponse:
        self._session = self._session or self._new_session()
        proxy = network.proxy_for(url, self._environment)
        while True:
            opened_before = self._sockets_opened
            try:
                return await self._session.request(
                    "GET" if body is None else "POST",
                    url,
                    headers=headers,
                    data=body,
                    proxy=proxy,
                    allow_redirects=False,
                )
            except (aiohttp.ClientError, OSError) as error:
                if self._sockets_opened == opened_before and _is_dropped(error):
                    continue  # the connection came from the pool, where it had gone stale
                refusal = getattr(error, "certificate_error", None)
                cause = getattr(refusal, "verify_message", None) or str(refusal or error)
                raise network.unreachable(
                    self.who,
                    url,
                    redacted(cause, ()) or type(error).__name__,
                    is_certificate=refusal is not None,
                ) from None

    def _new_session(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=trust(self._environment),
                limit=0,
                keepalive_timeout=_IDLE_SECONDS,
                socket_factory=self._new_socket,
            ),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),  # the core has the rest
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={
                "user-agent": f"geminibridge/{__version__}",
                "content-type": "application/json",
            },
        )

    def _new_socket(self, address: tuple[Any, ...]) -> socket.socket:
        self._sockets_opened += 1
        made = socket.socket(*address[:3])
        made.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _PROBES.items():
            with suppress(AttributeError, OSError):  # each system has some of them
                made.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        return made


async def _read(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readany()
    except (aiohttp.ClientError, OSError):
        raise CutOff from None


def _is_dropped(error: Exception) -> bool:
    dropped = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError)
    return isinstance(error, dropped) and not isinstance(error, aiohttp.ClientConnectorError)


def trust(environment: Environment) -> ssl.SSLContext:
    """Returns a TLS context with the system's store, Mozilla's list and what the settings add."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(
            certifi.where(), cadata=network.added_authorities(environment) or None
        )
    except ssl.SSLError:
        raise SetupError(
            "A certificate in SSL_CERT_FILE, SSL_CERT_DIR or NODE_EXTRA_CA_CERTS is damaged. "
            "Correct or remove it."
        ) from None
    return context
