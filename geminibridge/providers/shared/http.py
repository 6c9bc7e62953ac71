"""Pooled HTTP to one upstream."""

import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import aiohttp

from geminibridge import __version__
from geminibridge.core.attempt_events import Emit, ReadyToSend, RequestBytes, Sent
from geminibridge.core.cancellation import uninterrupted
from geminibridge.core.conversation import Json
from geminibridge.core.errors import CutOff, Unreachable
from geminibridge.core.secrets import redact
from geminibridge.providers.shared import network
from geminibridge.providers.shared.http_request import HttpRequest
from geminibridge.providers.shared.network import CurrentSettings
from geminibridge.providers.shared.refusals import RefusalReader
from geminibridge.providers.shared.replies import FirstDocument, HttpReply, OnChunk, read_documents
from geminibridge.providers.shared.tls import tls_context

_CONNECT_SECONDS = 10
_IDLE_SECONDS = 180
_PIECE_BYTES = 1024 * 1024
# The probes find a connection that a router has forgotten, before a request does.
_PROBES = {"TCP_KEEPIDLE": 15, "TCP_KEEPALIVE": 15, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 5}


@dataclass(eq=False)
class _Pool:
    """A session's connections, and how many requests are using them."""

    session: aiohttp.ClientSession
    authorities: dict[str, str]  # the settings that its certificates came from
    users: int = 0


@dataclass
class _RequestTrace:
    """What aiohttp's tracing knows of one request."""

    emit: Emit
    is_sent: bool = False
    was_reused: bool = False


class HttpClient:
    """Makes one request for each call, and never a second."""

    def __init__(self, refusals: RefusalReader, current_settings: CurrentSettings) -> None:
        self._refusals = refusals
        self._current_settings = current_settings
        self._pool: _Pool | None = None
        self._retired: set[_Pool] = set()

    async def close(self) -> None:
        for pool in [self._pool, *self._retired]:
            if pool:
                await pool.session.close()

    async def send(self, request: HttpRequest, on_chunk: OnChunk, emit: Emit) -> Mapping[str, str]:
        """Emits what `on_chunk` finds in the reply, and returns the reply's headers."""
        await emit(ReadyToSend())
        if isinstance(request.body, bytes):
            await emit(RequestBytes(request.body))
        async with self._use_pool() as pool, await self._open(request, pool, emit) as response:
            reply = HttpReply(response.status, response.headers, partial(_read, response))
            await read_documents(reply, self._refusals, on_chunk, emit)
        return reply.headers

    async def fetch_document(self, request: HttpRequest, emit: Emit) -> Json:
        first = FirstDocument()
        await self.send(request, first, emit)
        return first.require()

    async def _open(self, request: HttpRequest, pool: _Pool, emit: Emit) -> aiohttp.ClientResponse:
        trace = _RequestTrace(emit)
        headers, body = request.headers, request.body
        if isinstance(body, bytes) and len(body) > _PIECE_BYTES:
            headers, body = {**headers, "content-length": str(len(body))}, _in_pieces(body)
        try:
            return await pool.session.request(
                request.method,
                request.url,
                headers=headers,
                data=body,
                proxy=network.proxy_for(request.url, self._current_settings().settings),
                allow_redirects=False,
                trace_request_ctx=cast(Any, trace),
            )
        except (aiohttp.ClientError, OSError) as error:
            is_stale = trace.was_reused and _is_dropped(error)
            if is_stale and pool is self._pool:  # its other connections are as old
                self._retire_pool()
            raise self._unreachable(error, request.url, is_stale=is_stale) from None

    @asynccontextmanager
    async def _use_pool(self) -> AsyncIterator[_Pool]:
        authorities = self._current_settings().values(network.AUTHORITIES)
        pool = self._pool
        if pool is None or pool.authorities != authorities:
            pool = _Pool(self._new_session(), authorities)
            self._retire_pool()
            self._pool = pool
        pool.users += 1
        try:
            yield pool
        finally:
            pool.users -= 1
            for unused in [retired for retired in self._retired if not retired.users]:
                self._retired.discard(unused)
                await uninterrupted(unused.session.close())

    def _retire_pool(self) -> None:
        """Takes the current pool out of use. It is closed when its last request ends."""
        if self._pool:
            self._retired.add(self._pool)
            self._pool = None

    def _unreachable(self, error: Exception, url: str, *, is_stale: bool) -> Unreachable:
        certificate_error = getattr(error, "certificate_error", None)
        cause = getattr(certificate_error, "verify_message", None)
        cause = redact(cause or str(certificate_error or error)) or type(error).__name__
        return network.unreachable(
            self._refusals.provider_name,
            url,
            cause,
            is_certificate=certificate_error is not None,
            is_stale=is_stale,
        )

    def _new_session(self) -> aiohttp.ClientSession:
        tracing = aiohttp.TraceConfig()
        tracing.on_connection_reuseconn.append(_on_reuse)
        tracing.on_request_chunk_sent.append(_on_chunk_sent)
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=tls_context(self._current_settings()),
                limit=0,
                keepalive_timeout=_IDLE_SECONDS,
                socket_factory=_new_socket,
            ),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),  # the engine has the rest
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={
                "user-agent": f"geminibridge/{__version__}",
                "content-type": "application/json",
            },
            trace_configs=[tracing],
        )


async def _in_pieces(body: bytes) -> AsyncIterator[bytes]:
    """aiohttp sends a stream a piece at a time. Plain bytes would be copied whole, twice."""
    for start in range(0, len(body), _PIECE_BYTES):
        yield body[start : start + _PIECE_BYTES]


async def _on_reuse(_session: object, context: Any, _params: object) -> None:
    context.trace_request_ctx.was_reused = True


async def _on_chunk_sent(_session: object, context: Any, _params: object) -> None:
    trace: _RequestTrace = context.trace_request_ctx
    if not trace.is_sent:
        trace.is_sent = True
        await trace.emit(Sent())


def _new_socket(address: tuple[Any, ...]) -> socket.socket:
    connection = socket.socket(*address[:3])
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _PROBES.items():
        with suppress(AttributeError, OSError):  # each system has some of them
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return connection


async def _read(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readany()
    except (aiohttp.ClientError, OSError):
        raise CutOff from None


def _is_dropped(error: Exception) -> bool:
    dropped = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError)
    return isinstance(error, dropped) and not isinstance(error, aiohttp.ClientConnectorError)
