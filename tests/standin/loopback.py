"""A small HTTP server on loopback that can stall, cut a connection and notice a hang-up."""

import asyncio
import json
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakSet

import h11

_STEPS_TO_A_FIRST_READ = 10  # of the event loop, for a new connection; asyncio takes about half


@dataclass
class Received:
    method: str
    target: str
    headers: dict[str, str]
    raw: bytes
    hung_up: bool = False

    @cached_property
    def body(self) -> Any:
        return json.loads(self.raw)


class Cut:
    """A step that drops the connection in mid-answer."""


Step = bytes | Cut | Callable[[], Awaitable[object]]


@dataclass
class Reply:
    steps: Sequence[Step]
    status: int = 200
    content_type: str = "text/event-stream"
    headers: dict[str, str] = field(default_factory=dict)


NO_REPLY = Reply([])  # the connection is dropped before the status line


def json_reply(document: object, status: int = 200) -> Reply:
    return Reply([json.dumps(document).encode()], status, "application/json")


def sse(document: object) -> bytes:
    return f"data: {json.dumps(document)}\r\n\r\n".encode()


_Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class LoopbackServer:
    def __init__(
        self, respond: Callable[[Received], Reply], tls: ssl.SSLContext | None = None
    ) -> None:
        self._tls = tls
        self._respond = respond
        self._connections: set[asyncio.Task[None]] = set()
        self._transports: WeakSet[asyncio.WriteTransport] = WeakSet()
        self.url = ""
        self.accepted = 0
        self.hang_ups = 0
        self._reads = 0
        self._answering: set[_Connection] = set()
        self.most_in_flight = 0

    @property
    def in_flight(self) -> int:
        return len(self._answering)

    async def __aenter__(self) -> "LoopbackServer":
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, ssl=self._tls)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)
        for transport in self._transports:
            transport.abort()  # over TLS, closing waits for the other side

    async def read_pending(self) -> None:
        """Returns once the server has read every byte that has reached its sockets."""
        progress = None
        while progress != (self.accepted, self._reads):
            progress = self.accepted, self._reads
            for _ in range(_STEPS_TO_A_FIRST_READ):
                await asyncio.sleep(0)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.accepted += 1
        task = asyncio.create_task(self._serve(reader, writer))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)
        task.add_done_callback(lambda _: writer.close())
        self._transports.add(writer.transport)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        http = h11.Connection(h11.SERVER)
        with suppress(OSError, h11.ProtocolError):
            while received := await self._read_request(http, reader):
                self._answering.add((reader, writer))
                # A timer runs after the next poll, which brings the hang-ups that had already come.
                asyncio.get_running_loop().call_later(0, self._note_peak, set(self._answering))
                try:
                    if not await _play(self._respond(received), received, http, reader, writer):
                        return
                finally:
                    if received.hung_up:
                        self.hang_ups += 1
                    self._answering.remove((reader, writer))
                http.start_next_cycle()

    def _note_peak(self, answering: set[_Connection]) -> None:
        """Leaves out a request whose caller had hung up before this server could notice."""
        still_open = sum(
            not (reader.at_eof() or writer.is_closing()) for reader, writer in answering
        )
        self.most_in_flight = max(self.most_in_flight, still_open)

    async def _read_request(
        self, http: h11.Connection, reader: asyncio.StreamReader
    ) -> Received | None:
        head, body = None, bytearray()
        while True:
            event = http.next_event()
            if event is h11.NEED_DATA:
                http.receive_data(await reader.read(1 << 20))
                self._reads += 1
            elif isinstance(event, h11.Request):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.EndOfMessage) and head:
                headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
                return Received(head.method.decode(), head.target.decode(), headers, bytes(body))
            else:
                return None


async def _play(
    reply: Reply,
    received: Received,
    http: h11.Connection,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
) -> bool:
    """Sends a reply step by step. Returns False if the connection is finished."""
    if reply is NO_REPLY:
        return False
    headers = [("content-type", reply.content_type), *reply.headers.items()]
    writer.write(http.send(h11.Response(status_code=reply.status, headers=headers)) or b"")
    for step in reply.steps:
        if isinstance(step, bytes):
            writer.write(http.send(h11.Data(data=step)) or b"")
        elif isinstance(step, Cut):
            return False
        else:
            pause, hang_up = asyncio.ensure_future(step()), asyncio.create_task(reader.read(1))
            try:
                await asyncio.wait([pause, hang_up], return_when=asyncio.FIRST_COMPLETED)
                received.hung_up = hang_up.done()
            finally:
                pause.cancel()
                hang_up.cancel()
                await asyncio.gather(pause, hang_up, return_exceptions=True)
            if received.hung_up:
                return False
    writer.write(http.send(h11.EndOfMessage()) or b"")
    return True
