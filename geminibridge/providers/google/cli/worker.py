"""Sends requests through one Gemini CLI process, by way of the tap."""

import asyncio
import base64
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from geminibridge.core import jsontext
from geminibridge.core.attempt_events import Emit, ReadyToSend, RequestBytes, Sent
from geminibridge.core.cancellation import uninterrupted
from geminibridge.core.conversation import Json
from geminibridge.core.errors import CutOff, ModelError
from geminibridge.core.events import new_id
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.google.cli.home import (
    CliHome,
    escape_variables,
    model_override,
    write_settings,
)
from geminibridge.providers.shared.network import unreachable
from geminibridge.providers.shared.replies import HttpReply, expecting_shape

_REPORTED_BYTES = 1 << 20  # the tap hears of reading in such steps; less than its MAX_UNREAD
_PROMPTS_IN_A_SESSION = 50  # its history of tags slows each next prompt a little


@dataclass(frozen=True)
class Destination:
    """Where a session's requests go, and how they are signed."""

    model: str
    vertex: bool
    base_url: str
    # A value may be $NAME, so that a key never reaches the disk. With no key, the CLI signs in.
    headers: tuple[tuple[str, str], ...]
    proxy: str | None = None

    @property
    def model_name(self) -> str:
        """The model's name as a path. The CLI swaps some plain names for others, but no path."""
        return f"publishers/google/models/{self.model}" if self.vertex else f"./{self.model}"


@dataclass
class _Session:
    id: str
    prompts: int = 0


# Read once, so that a worker that starts after an upgrade still gets the script of this code.
_TAP = Path(__file__).with_name("tap.cjs").read_bytes()


class CliWorker:
    """Sends requests through one CLI process, and reuses its sessions.

    A session signs one request at a time, and is free again before Google has answered.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.home = CliHome(worker.folder / "home")
        self._idle: defaultdict[Destination, list[_Session]] = defaultdict(list)

    def tap_variables(self) -> dict[str, str]:
        """Gives the worker its own copy of the script, and returns the variables that load it."""
        copy = self._worker.folder / "tap.cjs"
        copy.write_bytes(_TAP)
        path = copy.as_posix()
        return {"NODE_OPTIONS": f"--require {jsontext.encode_utf8(path).decode()}"}

    @asynccontextmanager
    async def exchange(
        self, destination: Destination, verb: str, body: bytes, emit: Emit
    ) -> AsyncIterator[HttpReply]:
        """Sends the body and gives Google's reply. Leaving early hangs up, and waits for that."""
        idle = self._idle[destination]
        session = idle.pop() if idle else await self._open(destination)
        try:
            await emit(ReadyToSend())
            await emit(RequestBytes(body))
        except BaseException:
            idle.append(session)
            raise
        with _Exchange(self._worker) as exchange:
            try:
                exchange.tell({"proxy": destination.proxy, "verb": verb}, body)
                await exchange.wait_until_signed(self._prompt(destination, session, exchange.tag))
                yield await exchange.reply(destination)
            finally:
                try:
                    if not exchange.is_over:
                        await uninterrupted(exchange.cancel())
                finally:
                    # Only now is it certain, since the tap may send while it is being cancelled.
                    if exchange.is_sent:
                        await emit(Sent())

    def _prompt(
        self, destination: Destination, session: _Session, tag: str
    ) -> asyncio.Future[Json]:
        def free_session(done: asyncio.Future[Json]) -> None:
            if not done.exception() and session.prompts < _PROMPTS_IN_A_SESSION:
                self._idle[destination].append(session)

        session.prompts += 1
        params = {"sessionId": session.id, "prompt": [{"type": "text", "text": tag}]}
        prompt = self._worker.connection.call("session/prompt", params)
        prompt.add_done_callback(free_session)
        return prompt

    async def _open(self, destination: Destination) -> _Session:
        options = {
            "baseUrl": escape_variables(destination.base_url),
            "headers": dict(destination.headers),
        }
        settings = {
            "model": {"name": destination.model_name, "maxSessionTurns": -1},
            "modelConfigs": {"customOverrides": [model_override({"httpOptions": options})]},
        }
        folder = self._worker.new_folder()
        opened = await self.home.open_session(
            self._worker, folder, write_settings(folder, settings)
        )
        with expecting_shape("The Gemini CLI"):
            model = (opened.get("models") or {}).get("currentModelId")
        if model != destination.model_name:
            raise ModelError(
                "The Gemini CLI ignored the request's settings. Look for a machine-wide CLI "
                "settings file that sets the model, or set BACKEND=gemini-api."
            )
        return _Session(opened["sessionId"])


class NotSent(ModelError):
    """The CLI finished a prompt, and the tap saw no request."""


class _Exchange:
    """Talks to the tap about one request. A random tag keeps it apart from the others."""

    def __init__(self, worker: Worker) -> None:
        self.tag = new_id("tap-")
        self.is_sent = False
        self.is_over = False
        self._worker = worker
        self._is_signed = False
        self._unreported_bytes = 0
        self._inbox: asyncio.Queue[Json | Exception] = asyncio.Queue()

    def __enter__(self) -> "_Exchange":
        self._worker.connection.listeners[self.tag] = self._receive
        self._worker.ended.add_done_callback(self._on_worker_end)
        return self

    def __exit__(self, *_: object) -> None:
        del self._worker.connection.listeners[self.tag]
        self._worker.ended.remove_done_callback(self._on_worker_end)

    def tell(self, fields: Json, body: bytes = b"") -> None:
        head = jsontext.encode({"tag": self.tag, **fields})
        for piece in (b"tap %b\t" % head, body, b"\n"):  # joined, a large body would be copied
            self._worker.write(piece)

    async def wait_until_signed(self, prompt: asyncio.Future[Json]) -> None:
        def on_prompt_end(_: object) -> None:
            if not self._is_signed:
                self.tell({"cancel": True})
                self.is_over = True
                error = prompt.exception() or NotSent(
                    "The Gemini CLI did not send the request. Run `geminibridge doctor`."
                )
                assert isinstance(error, Exception)
                self._inbox.put_nowait(error)

        prompt.add_done_callback(on_prompt_end)
        await self._next()

    async def reply(self, destination: Destination) -> HttpReply:
        head = await self._next()
        if "failure" in head:
            kind = {"is_certificate": head["isCertificate"], "is_stale": head["isStale"]}
            raise unreachable("Google", destination.base_url, head["failure"], **kind)
        return HttpReply(head["status"], head["headers"], self._read)

    async def cancel(self) -> None:
        self.tell({"cancel": True})
        try:
            async with asyncio.timeout(self._worker.ping_timeout):
                while not self.is_over:
                    await self._inbox.get()
        except TimeoutError:
            self._worker.kill("frozen")

    async def _read(self) -> bytes:
        update = await self._next()
        if "failure" in update:
            raise CutOff
        piece = base64.b64decode(update.get("data", ""))
        self._unreported_bytes += len(piece)
        if self._unreported_bytes >= _REPORTED_BYTES:
            self.tell({"taken": self._unreported_bytes})
            self._unreported_bytes = 0
        return piece

    async def _next(self) -> Json:
        update = await self._inbox.get()
        if isinstance(update, Exception):
            raise update
        return update

    def _receive(self, update: Json) -> None:
        self._is_signed = True
        if "sent" in update:
            self.is_sent = True
            return
        if "end" in update or "failure" in update:
            self.is_over = True
        self._inbox.put_nowait(update)

    def _on_worker_end(self, _: object) -> None:
        self.is_over = True
        self._inbox.put_nowait(self._worker.failure())
