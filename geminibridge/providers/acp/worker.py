"""Runs one agent process: opens sessions, sends prompts, pings it and stops it."""

import asyncio
import shutil
from collections import deque
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from geminibridge import __version__
from geminibridge.core.background import start_supervised
from geminibridge.core.cancellation import uninterrupted
from geminibridge.core.clock import now, time_limit
from geminibridge.core.conversation import Json
from geminibridge.core.errors import ModelError, WorkerLost
from geminibridge.providers.acp.connection import Connection, ProtocolViolation, as_object
from geminibridge.system import processes, temp_folders

LINE_LIMIT = 64 * 1024 * 1024
_CANCEL_INTERVAL = 0.05
_PIECE_BYTES = 256 * 1024
_STDIN = 0
_STDOUT = 1
_STDERR = 2
_END_DESCRIPTIONS = {
    "exited": "stopped",
    "garbage": "printed something that is not part of its protocol",
    "frozen": "stopped responding",
}


class Prompt:
    """A running prompt. `result` is there once `updates` has ended."""

    def __init__(self, worker: "Worker", session: str, blocks: list[Json]) -> None:
        self._worker = worker
        self._session = session
        self._blocks = blocks
        self.result: Json = {}

    async def updates(self) -> AsyncGenerator[Json, None]:
        """Sends the prompt and yields its updates. Leaving early cancels it at the agent."""
        connection = self._worker.connection
        inbox: asyncio.Queue[Json | None] = asyncio.Queue()
        connection.listeners[self._session] = inbox.put_nowait
        reply = connection.call(
            "session/prompt", {"sessionId": self._session, "prompt": self._blocks}
        )
        reply.add_done_callback(lambda _: inbox.put_nowait(None))
        try:
            while (update := await inbox.get()) is not None:
                yield update
            self.result = reply.result()
        finally:
            del connection.listeners[self._session]
            if not reply.done():
                # The slot stays taken until the upstream has really been hung up on.
                await uninterrupted(self._cancel(reply))

    async def _cancel(self, reply: asyncio.Future[Json]) -> None:
        """Cancels the prompt and waits for its end. It kills an agent that does not obey."""
        deadline = now() + self._worker.ping_timeout
        while not reply.done():
            if now() > deadline:
                self._worker.kill("frozen")
            # Repeated, because a cancel that overtakes its prompt is ignored.
            self._worker.connection.notify("session/cancel", {"sessionId": self._session})
            await asyncio.wait([reply], timeout=_CANCEL_INTERVAL)


class Worker(asyncio.SubprocessProtocol):
    """One agent process and its temporary folder. `ended` resolves to why it ended."""

    def __init__(self, name: str, ping_timeout: float) -> None:
        self.name = name
        self.ping_timeout = ping_timeout
        self.folder = temp_folders.make_folder()
        self.connection = Connection(self.write)
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.session_lock = asyncio.Lock()  # parallel session/new calls fight over a lock file
        self.capabilities: Json = {}
        self.required_paths = [self.folder / "tmp"]
        self.variables: dict[str, str] = {}  # the user's, as they were when it started
        self.leases = 0  # requests that are using it now
        self.served = 0  # requests that it has been given
        self.fresh_memory = 0  # bytes, when it became ready
        self.pid = 0
        self.stderr_tail = b""
        self._transport: asyncio.SubprocessTransport | None = None
        self._exited = asyncio.Event()
        self._unfinished_line = bytearray()
        self._unwritten: deque[memoryview] = deque()
        self._is_pipe_full = False
        self._pinger: asyncio.Task[None] | None = None

    async def spawn(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """Starts the process, makes the protocol's handshake, and begins to ping it."""
        (self.folder / "tmp").mkdir(mode=0o700)
        temp_variables = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self.folder / "tmp"))
        await uninterrupted(
            asyncio.get_running_loop().subprocess_exec(
                lambda: self,
                *command,
                cwd=self.folder,
                env={**processes.base_environment(), **environment, **temp_variables},
                umask=0o077,
                **processes.new_group_options(),
            )
        )
        client = {"name": "geminibridge", "version": __version__}
        handshake = await self.connection.call(
            "initialize", {"protocolVersion": 1, "clientCapabilities": {}, "clientInfo": client}
        )
        self.capabilities = as_object(handshake.get("agentCapabilities"))
        self._pinger = start_supervised("worker_ping", self._ping_until_dead)

    def new_folder(self) -> Path:
        """Makes an empty folder for a session."""
        folder = self.folder / temp_folders.session_folder_name()
        folder.mkdir(mode=0o700)
        return folder

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Gives an empty folder, and deletes it afterwards."""
        folder = self.new_folder()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    async def call_with_timeout(self, method: str, params: Json) -> Json:
        """Makes a call that needs no model, and kills the worker if the reply is late."""
        reply = self.connection.call(method, params)
        await self._wait_or_kill(reply, 3 * self.ping_timeout)
        return reply.result()

    async def open_session(self, folder: Path, **extra: object) -> Json:
        """Opens a session in the folder. The caller must hold `session_lock`."""
        params = {"cwd": str(folder), "mcpServers": [], **extra}
        session = await uninterrupted(self.call_with_timeout("session/new", params))
        if not isinstance(session.get("sessionId"), str):
            self.kill("garbage")
            raise self.failure()
        return session

    def is_intact(self) -> bool:
        """Checks that its settings files still exist, since systems delete old temporary files."""
        return all(path.exists() for path in self.required_paths)

    def check_folder(self) -> None:
        """Raises the OSError behind an agent's failure, if its folder is deleted or full."""
        for path in self.required_paths:
            path.stat()
        probe = self.folder / "probe"
        try:
            probe.write_bytes(bytes(64 * 1024))
        finally:
            probe.unlink(missing_ok=True)

    def memory(self) -> int:
        """Returns the process's resident memory in bytes, or 0 if it is gone."""
        try:
            return int(psutil.Process(self.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def kill(self, cause: str) -> None:
        """Kills the process and fails its open calls. A second call does nothing."""
        if self.ended.done():
            return
        self.ended.set_result(cause)
        self.connection.end(self.failure())
        if self._pinger:
            self._pinger.cancel()
        if self.pid:
            processes.kill_group(self.pid)

    def failure(self) -> ModelError:
        """Returns the error for its requests, once it has ended."""
        description = _END_DESCRIPTIONS.get(self.ended.result(), "had to be restarted")
        return WorkerLost(f"{self.name} {description}. Try again.")

    async def dispose(self) -> None:
        """Kills the process, waits briefly for its exit, and deletes its folder."""
        self.kill("retired")
        if self._transport:
            with suppress(TimeoutError):
                async with asyncio.timeout(2):
                    await self._exited.wait()
            self._transport.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.SubprocessTransport)
        self._transport = transport
        self.pid = transport.get_pid()
        temp_folders.note_child(self.folder, self.pid)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        if fd == _STDERR:  # it can quote a conversation, so it is shown only for a failed start
            self.stderr_tail = (self.stderr_tail + data)[-2000:]
            return
        *lines, rest = data.split(b"\n")
        try:
            for line in lines:
                self.connection.receive(bytes(self._unfinished_line) + line)
                self._unfinished_line.clear()
        except ProtocolViolation:
            self.kill("garbage")
        self._unfinished_line += rest
        if len(self._unfinished_line) > LINE_LIMIT:
            self._unfinished_line.clear()
            self.kill("garbage")

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        if fd == _STDOUT:
            self.kill("exited")

    def process_exited(self) -> None:
        self._exited.set()
        self.kill("exited")  # a grandchild may be holding the pipes open

    def write(self, data: bytes) -> None:
        """Sends data in order. The pipe gets it as it has room, or it would keep a whole copy."""
        view = memoryview(data)
        self._unwritten += (
            view[at : at + _PIECE_BYTES] for at in range(0, len(view), _PIECE_BYTES)
        )
        self._fill_pipe()

    def pause_writing(self) -> None:
        self._is_pipe_full = True

    def resume_writing(self) -> None:
        self._is_pipe_full = False
        self._fill_pipe()

    def _fill_pipe(self) -> None:
        stdin = self._transport.get_pipe_transport(_STDIN) if self._transport else None
        while self._unwritten and not self._is_pipe_full:
            piece = self._unwritten.popleft()
            if isinstance(stdin, asyncio.WriteTransport) and not stdin.is_closing():
                stdin.write(piece)

    async def _ping_until_dead(self) -> None:
        """Kills the worker when it stops answering pings. Even "no such method" is an answer."""
        while not self.ended.done():
            await asyncio.sleep(self.ping_timeout / 4)
            await self._wait_or_kill(
                self.connection.call("_geminibridge/ping", {}), self.ping_timeout
            )

    async def _wait_or_kill(self, reply: asyncio.Future[Json], seconds: float) -> None:
        """Waits for a reply, and kills the worker if none comes in time."""
        started_at = now()
        try:
            async with time_limit(seconds, lambda: started_at):
                await asyncio.wait([reply])
        except TimeoutError:
            self.kill("frozen")
