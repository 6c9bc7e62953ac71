"""Binding, serving and stopping, in an order that Hypercorn does not keep by itself."""

import asyncio
import ctypes
import errno
import gc
import logging
import signal
import socket
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import psutil
from hypercorn.config import Config

from geminibridge.core.engine import Engine
from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.server.app import App
from geminibridge.server.connections import Acceptor, connection_cap
from geminibridge.settings import BESIDE_OLLAMA, Settings

_CHECK_SECONDS = 10
_WORTH_RELEASING = 8 * 1024 * 1024
_FLUSH_SECONDS = 1
_WATCH_SECONDS = 0.5


async def release_as_it_grows() -> NoReturn:
    """Frees memory whenever the bridge has grown, however busy it is.

    A failure's traceback keeps its conversation alive in a cycle. The collector goes by the number
    of objects and not their size, so it would leave hundreds. And glibc keeps what has been freed.
    """
    process = psutil.Process()
    settled = process.memory_info().rss
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        if process.memory_info().rss > settled + _WORTH_RELEASING:
            gc.collect()
            if sys.platform == "linux":
                with suppress(AttributeError):  # musl has no such call, and no need of it
                    ctypes.CDLL(None).malloc_trim(0)
            settled = min(process.memory_info().rss, settled + _WORTH_RELEASING)


def bind(settings: Settings) -> socket.socket:
    """Opens the listening socket. It comes first, so that a taken port costs no install."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=1024)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SetupError(
                f"Port {settings.port} is taken, perhaps by Ollama or another bridge. Stop that, "
                f"or choose a port with --port. {BESIDE_OLLAMA}."
            ) from None
        reason = str(error.strerror).partition(" (while")[0].rstrip(".")
        raise SetupError(
            f"Cannot listen on {settings.host} port {settings.port}: {reason}. Check HOST and PORT."
        ) from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # drops a client that has stopped reading
        stalled = min(round(settings.request_timeout * 1000), 2**31 - 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, stalled)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class ServerConfig(Config):
    def __init__(self, settings: Settings, listener: socket.socket) -> None:
        super().__init__()
        self.listener = listener
        self.include_server_header = False
        self.errorlog = logging.getLogger("hypercorn.error")
        self.keep_alive_timeout = settings.client_timeout  # also the limit for slow headers
        self.keep_alive_max_requests = 2**31
        if settings.tls_cert_file:
            self.certfile = str(settings.tls_cert_file)
            self.keyfile = str(settings.tls_key_file or settings.tls_cert_file)
            self.keyfile_password = ""  # or OpenSSL would prompt for one
            try:
                self.create_ssl_context()
            except (OSError, ssl.SSLError):
                raise SetupError(
                    "TLS_CERT_FILE and TLS_KEY_FILE must be a PEM certificate and its key, "
                    "readable and without a password."
                ) from None


async def serve(
    app: App,
    engine: Engine,
    config: ServerConfig,
    drain_seconds: float,
    is_asked_to_stop: Callable[[], bool],
) -> None:
    """Serves until it is asked to stop, and then drains the requests and stops the workers."""
    stop_asked, asked_again = asyncio.Event(), asyncio.Event()

    def on_signal() -> None:
        (asked_again if stop_asked.is_set() else stop_asked).set()

    async def finish() -> None:
        await engine.drain()
        await app.middleware.wait_for_responses(None)

    _on_stop_signal(on_signal)
    cap = connection_cap(engine.queue.figures()["max_concurrent"])
    server = asyncio.create_task(Acceptor(app, config, config.listener, cap).run())
    releasing = asyncio.create_task(release_as_it_grows())
    watching = asyncio.create_task(_watch(engine, is_asked_to_stop, stop_asked))
    server.add_done_callback(lambda _: stop_asked.set())
    try:
        await stop_asked.wait()
        log.info("stopping", **engine.queue.figures())
        endings = [asyncio.create_task(finish()), asyncio.create_task(asked_again.wait())]
        await asyncio.wait(endings, timeout=drain_seconds, return_when=asyncio.FIRST_COMPLETED)
        engine.abort()
        await app.middleware.wait_for_responses(_FLUSH_SECONDS)
    finally:
        releasing.cancel()
        watching.cancel()
        await engine.close()
    if server.done():
        server.result()


async def _watch(engine: Engine, is_asked_to_stop: Callable[[], bool], stop: asyncio.Event) -> None:
    """Notices when another process revokes a running request's token, or asks for a stop."""
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        engine.end_revoked()
        if is_asked_to_stop():
            stop.set()


async def end_other_tasks() -> None:
    """Cancels every other task, repeatedly, since a connection's cleanup may wait too."""
    for _ in range(20):
        if not (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            return
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=0.05)


def _on_stop_signal(handle: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number is None or (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            continue  # not on this system, or under nohup
        try:
            loop.add_signal_handler(number, handle)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(handle))
