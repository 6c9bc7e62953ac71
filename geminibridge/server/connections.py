"""Accepts connections, and keeps their number under the limit on open files.

This is the only module that uses Hypercorn's internals.
Its public `serve` has two faults that matter on a laptop with 256 descriptors: it accepts without
a cap, and it keeps a connection that the client has closed until the idle timeout. So the bridge
accepts connections itself, and hands each to Hypercorn's own connection class. pyproject.toml pins
Hypercorn's minor version for this reason.
"""

import asyncio
import copy
import socket
import sys
from contextlib import suppress
from typing import Any

from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.asyncio.tcp_server import TCPServer
from hypercorn.asyncio.worker_context import WorkerContext
from hypercorn.config import Config
from hypercorn.events import Closed, Event, RawData, Updated

from geminibridge.server.guards import OVER_CAP

_MAX_CONNECTIONS = 1000
_MAX_OVER_CAP = 16
_OVER_CAP_SECONDS = 2
_OTHER_DESCRIPTORS = 64  # workers' pipes, logs, the usage file


def connection_cap(slots: int) -> int:
    if sys.platform == "win32":
        return _MAX_CONNECTIONS
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        return _MAX_CONNECTIONS
    spare = limit - _OTHER_DESCRIPTORS - _MAX_OVER_CAP - 2 * slots
    return min(max(spare, limit // 4), _MAX_CONNECTIONS)


class Acceptor:
    """Accepts connections. One over the cap gets a single answer, which says why it is refused."""

    def __init__(self, app: Any, config: Config, listener: socket.socket, cap: int) -> None:
        self._app = app
        self._config = config
        self._one_request = copy.copy(config)
        self._one_request.keep_alive_max_requests = 1
        self._tls = config.create_ssl_context()
        self._listener = listener
        self._cap = cap
        self._admitted: dict[asyncio.Task[None], None] = {}
        self._over_cap: dict[asyncio.Task[None], None] = {}  # oldest first

    async def run(self) -> None:
        self._listener.setblocking(False)
        while True:
            await self._make_room()
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError:  # the client gave up first, or descriptors ran out all the same
                await asyncio.sleep(0.05)
                continue
            is_over_cap = len(self._admitted) >= self._cap
            tasks = self._over_cap if is_over_cap else self._admitted
            task = asyncio.create_task(self._serve(accepted, is_over_cap))
            tasks[task] = None
            task.add_done_callback(tasks.pop)

    async def _make_room(self) -> None:
        await asyncio.sleep(0)
        if len(self._over_cap) >= _MAX_OVER_CAP:
            done, _ = await asyncio.wait(
                self._over_cap, timeout=0.02, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                next(iter(self._over_cap)).cancel()

    async def _serve(self, accepted: socket.socket, is_over_cap: bool) -> None:
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        config = self._one_request if is_over_cap else self._config
        with accepted, suppress(OSError):
            async with asyncio.timeout(_OVER_CAP_SECONDS if is_over_cap else None):
                transport, protocol = await loop.connect_accepted_socket(
                    lambda: asyncio.StreamReaderProtocol(reader),
                    accepted,
                    ssl=self._tls,
                    ssl_handshake_timeout=config.keep_alive_timeout if self._tls else None,
                )
                writer = asyncio.StreamWriter(transport, protocol, reader, loop)
                state = {OVER_CAP: self._cap} if is_over_cap else {}
                try:
                    await serve_connection(self._app, config, state, reader, writer)
                finally:
                    transport.abort()
                    await asyncio.sleep(0)  # the transport closes the socket itself


async def serve_connection(
    app: Any, config: Config, state: Any, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Returns when the connection has closed. `state` appears in each request's ASGI scope."""
    loop = asyncio.get_running_loop()
    await _Connection(ASGIWrapper(app), loop, config, WorkerContext(None), state, reader, writer)


class _Connection(TCPServer):
    """Closes an idle connection with a timer. Hypercorn uses a task, which outlives the client."""

    _idle_timer: asyncio.TimerHandle | None = None

    async def protocol_send(self, event: Event) -> None:
        if isinstance(event, Updated):
            self._set_idle(event.idle)
        elif isinstance(event, RawData) and self.writer.is_closing():
            await self.protocol.handle(Closed())
            await asyncio.sleep(0)  # so that the app hears of it before it writes more
        else:
            await super().protocol_send(event)

    async def _read_data(self) -> None:
        await self.idle_task.stop()
        self._set_idle(True)
        await super()._read_data()

    async def _close(self) -> None:
        await super()._close()
        self._set_idle(False)

    def _set_idle(self, is_idle: bool) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        if is_idle:
            self._idle_timer = self.loop.call_later(
                self.config.keep_alive_timeout, self.writer.close
            )
