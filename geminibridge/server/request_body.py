"""Reads a request's body, within limits of size and time."""

import asyncio
import io
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from geminibridge.core.errors import (
    ClientTimedOut,
    InvalidRequest,
    RequestTooLarge,
    UnsupportedEncoding,
)
from geminibridge.server.headers import header

_SUPPORTED_ENCODINGS = ("gzip", "x-gzip", "deflate", "zstd")
_NO_ENCODING = ("", "identity", "utf-8", "utf8")  # some clients put the charset there
_DISCARD_SECONDS = 2
_DISCARD_IDLE_SECONDS = 0.2
_MAX_LENGTH_DIGITS = 18  # int() refuses a very long number


class RequestBody:
    """Takes the body from the ASGI server only as fast as it is asked for."""

    def __init__(self, receive: Any) -> None:
        self._receive = receive
        self._quart_has_body = False
        self._is_complete = False
        self._reading_ended = asyncio.Event()
        self._client_left = False

    async def read(self, limit: int, timeout: float) -> bytes:
        """Returns the whole body, decompressed. `limit` holds for its size before and after."""
        body = io.BytesIO()  # its value is then taken without a copy
        try:
            async with asyncio.timeout(timeout):
                while not self._is_complete:
                    body.write(await self._next_chunk())
                    if body.tell() > limit:
                        raise _too_large(limit)
        except TimeoutError:
            raise ClientTimedOut(
                f"The body took over {timeout:g} seconds to arrive. Send it faster, or raise "
                "CLIENT_TIMEOUT."
            ) from None
        self._finish_reading()
        encoding = (header("Content-Encoding") or "").lower()
        if encoding in _NO_ENCODING:
            return body.getvalue()
        decompressed = await asyncio.to_thread(_decompress, body.getvalue(), encoding, limit)
        if len(decompressed) > limit:
            raise _too_large(limit)
        return decompressed

    async def stream(self, idle_timeout: float) -> AsyncIterator[bytes]:
        """Yields the body as it came, in chunks. Whoever reads it limits its size."""
        while not self._is_complete:
            try:
                async with asyncio.timeout(idle_timeout):
                    chunk = await self._next_chunk()
            except TimeoutError:
                raise ClientTimedOut(
                    f"The body stalled for {idle_timeout:g} seconds. Send it again, or raise "
                    "CLIENT_TIMEOUT."
                ) from None
            if chunk:
                yield chunk
        self._finish_reading()

    async def discard(self) -> None:
        """Reads and drops the rest, since a client that is still sending would miss the answer."""
        if not self._is_complete:
            with suppress(TimeoutError):
                async with asyncio.timeout(_DISCARD_SECONDS):
                    while not self._is_complete:
                        async with asyncio.timeout(_DISCARD_IDLE_SECONDS):
                            await self._next_chunk()
        self._reading_ended.set()

    async def receive_for_quart(self) -> Any:
        """Serves as Quart's `receive`: gives an empty body, and later any disconnection."""
        if not self._quart_has_body:
            self._quart_has_body = True
            return {"type": "http.request", "body": b"", "more_body": False}
        await self._reading_ended.wait()
        while not self._client_left:
            await self._next_chunk()
        return {"type": "http.disconnect"}

    def _finish_reading(self) -> None:
        """Lets Quart watch for a disconnection, and cancels the request if there has been one."""
        self._reading_ended.set()
        if self._client_left:
            raise asyncio.CancelledError

    async def _next_chunk(self) -> bytes:
        message = await self._receive()
        self._client_left = message["type"] == "http.disconnect"
        self._is_complete = not message.get("more_body")
        return bytes(message.get("body", b""))


def declared_length(limit: int) -> int:
    """Returns the current request's Content-Length, or else 0. It refuses one over `limit`."""
    declared = header("Content-Length") or ""
    if not declared.isdecimal():
        return 0
    if len(declared) > _MAX_LENGTH_DIGITS or int(declared) > limit:
        raise _too_large(limit)
    return int(declared)


def _decompress(body: bytes, encoding: str, limit: int) -> bytes:
    """Returns at most one byte over `limit`, so that the caller can tell that there was more."""
    import urllib3  # few clients compress, so the start does not pay for it

    if encoding not in _SUPPORTED_ENCODINGS:
        printable_name = re.sub(r"[^\w, -]", "", encoding)[:40]
        raise UnsupportedEncoding(
            f"The Content-Encoding {printable_name} is not supported. "
            "Use gzip, deflate, zstd or none."
        )
    headers = {"content-encoding": encoding}
    try:
        decoder = urllib3.HTTPResponse(io.BytesIO(body), headers, preload_content=False)
        return decoder.read(limit + 1)
    except urllib3.exceptions.DecodeError:
        raise InvalidRequest(
            f"The body is not valid {encoding}. Correct or remove Content-Encoding."
        ) from None


def _too_large(limit: int) -> RequestTooLarge:
    return RequestTooLarge(f"The body is over {limit} bytes. Send less, or raise MAX_BODY_BYTES.")
