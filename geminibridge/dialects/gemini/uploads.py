"""Resumable uploads. The bytes pass through in pieces, and are never held whole."""

import hashlib
import re
import secrets
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from quart import Response, request

from geminibridge.core import jsontext
from geminibridge.core.errors import (
    BridgeError,
    Denied,
    InvalidRequest,
    ModelError,
    ModelNotFound,
    NotFound,
    RateLimited,
    RequestTooLarge,
    SetupError,
    UnknownFile,
)
from geminibridge.core.jobs import Call
from geminibridge.core.keys import Key
from geminibridge.core.provider import Provider, StorageReply, StorageRequest
from geminibridge.core.records import Attempt, Caller
from geminibridge.core.tasks import now
from geminibridge.dialects.gemini.request import Fields
from geminibridge.dialects.gemini.storage import Storage, call
from geminibridge.dialects.shared.endpoints import Context, parse_body
from geminibridge.dialects.shared.replies import json_response

IDLE_SECONDS = 600
MOST_FOR_A_CLIENT = 64
_NAME = re.compile(r"files/[a-z0-9-]{1,40}")
_LONGEST_LIFE = 3 * 24 * 3600  # Google keeps a file for two
_PREFIX = "x-goog-upload-"
_STATUS = f"{_PREFIX}status"
_TO_START = ("protocol", "command", "header-content-length", "header-content-type", "file-name")
_TO_SEND = ("command", "offset")
_TO_RETURN = ("status", "size-received", "chunk-granularity")


class _NewFile(Fields):
    name: str = ""


class _Start(Fields):
    file: _NewFile = _NewFile()


@dataclass
class _Upload:
    caller: Caller
    key: Key
    googles_address: str = field(repr=False)
    last_used: float = field(default_factory=now)

    def check_token(self) -> None:
        """Raises Denied if the token that began it no longer works."""
        if self.caller.renew:
            self.caller.renew()


class Uploads:
    """Gives each upload a secret address of its own, since Google's SDK sends no key there."""

    def __init__(self, storage: Storage, limit: int) -> None:
        self._storage = storage
        self._limit = limit
        self._open: dict[bytes, _Upload] = {}  # by digest, so a look-up's time tells nothing

    async def start(self, context: Context) -> Response:
        storage, caller, headers = self._storage, context.caller, context.headers
        usual_key = storage.latest_key(caller)
        if [headers.get(_PREFIX + name) for name in _TO_START[:2]] != ["resumable", "start"]:
            raise InvalidRequest(
                "Only resumable uploads are served. Send X-Goog-Upload-Protocol: resumable and "
                "X-Goog-Upload-Command: start."
            )
        self._check_size(_number(headers, f"{_PREFIX}header-content-length"))
        self._check_number(caller)
        body = parse_body(await context.read_body() or b"{}")
        name = await self._free_name(context, _Start.read(body).file.name)
        body["file"] = {**(body.get("file") or {}), "name": name}
        sent = StorageRequest(
            "POST", "/upload/v1beta/files", _only(headers, _TO_START), jsontext.encode_utf8(body)
        )

        async def begin(provider: Provider, attempt: Attempt) -> tuple[Key, StorageReply]:
            return attempt.key, await provider.ask_storage(sent, attempt)

        job = Call(storage.target, begin, preferred_key=usual_key, outlives_caller=True)
        key, reply = await context.ask(job)
        if not (googles_address := reply.headers.get(f"{_PREFIX}url")):
            raise ModelError("Google gave no address to upload to. Check the provider's address.")
        # Before any byte is sent, so that the file has an owner however the upload ends.
        storage.record_name(caller, key, name, time.time() + _LONGEST_LIFE)
        secret = secrets.token_hex(24)
        self._open[_digest(secret)] = _Upload(caller, key, googles_address)
        # Google's SDKs keep this path, and put in the host of their base URL.
        address = f"{request.scheme}://{headers['host']}/upload/v1beta/sessions/{secret}"
        return Response(b"", 200, _only(reply.headers, _TO_RETURN) | {f"{_PREFIX}url": address})

    async def _free_name(self, context: Context, chosen: str) -> str:
        """Returns the caller's name for a file, unless it is someone else's, or else a new one."""
        if not chosen:
            return f"files/{secrets.token_hex(8)}"
        if not _NAME.fullmatch(name := f"files/{chosen.removeprefix('files/')}"):
            raise InvalidRequest("A file's name is up to 40 lower-case letters, digits or dashes.")
        self._storage.refuse_if_taken(context.caller, name)
        if context.caller.client_id and not self._storage.owners.get(name):
            with suppress(UnknownFile, ModelNotFound):  # or else it was made without the bridge
                await context.ask(
                    call(self._storage.target, StorageRequest("GET", f"/v1beta/{name}"))
                )
                raise InvalidRequest("A file of that name already exists. Choose another name.")
        return name

    def is_open(self, secret: str) -> bool:
        self._drop_idle()
        return _digest(secret) in self._open

    async def receive(self, context: Context, secret: str) -> Response:
        try:
            if not self.is_open(secret):
                raise NotFound("This upload has ended. Start it again.")
            upload = self._open[_digest(secret)]
            context.caller = upload.caller  # the address stands in for its token
            reply = await self._pass_on(context, upload)
            upload.last_used = now()
        except BridgeError as error:
            if isinstance(error, Denied | RequestTooLarge):
                self._open.pop(_digest(secret), None)
            if error.status < 500 and not error.retryable:
                context.reply_headers[_STATUS] = "final"  # without it, the SDKs send again
            raise
        if reply.headers.get(_STATUS) != "active":
            self._open.pop(_digest(secret), None)
        response = json_response(reply.document) if reply.document else Response(b"")
        response.headers.extend(_only(reply.headers, _TO_RETURN))
        return response

    async def _pass_on(self, context: Context, upload: _Upload) -> StorageReply:
        upload.check_token()
        headers = _only(context.headers, _TO_SEND) | {"content-type": "application/octet-stream"}
        offset = _number(context.headers, f"{_PREFIX}offset")
        length = _number(context.headers, "content-length")
        self._check_size(offset + length)
        if "content-length" in context.headers:
            headers["content-length"] = str(length)
        failures: list[BridgeError] = []

        async def pieces(attempt: Attempt) -> AsyncIterator[bytes]:
            size = offset
            try:
                async for piece in context.stream_body():
                    self._check_size(size := size + len(piece))
                    upload.check_token()
                    upload.last_used = now()
                    attempt.show_life()
                    yield piece
            except BridgeError as error:
                failures.append(error)
                raise

        async def send(provider: Provider, attempt: Attempt) -> StorageReply:
            address, body = upload.googles_address, pieces(attempt)
            sent = StorageRequest("POST", address, headers, body, is_upload=True)
            reply = await provider.ask_storage(sent, attempt)
            if "file" in reply.document:
                with suppress(SetupError):  # the record from its start stands
                    self._storage.record(upload.caller, upload.key, reply.document["file"])
            return reply

        job = Call(
            self._storage.target, send, upload.key, outlives_caller=True, is_continuation=True
        )
        try:
            return await context.ask(job)
        except BridgeError as error:
            # The provider takes any failure of the body for a broken connection.
            raise (failures[0] if failures else error) from None

    def _check_number(self, caller: Caller) -> None:
        self._drop_idle()
        own = [each for each in self._open.values() if each.caller.client_id == caller.client_id]
        if len(own) >= MOST_FOR_A_CLIENT:
            raise RateLimited(
                f"{MOST_FOR_A_CLIENT} uploads are unfinished. Finish or cancel one first.",
                retry_after=min(each.last_used for each in own) + IDLE_SECONDS - now(),
            )

    def _drop_idle(self) -> None:
        cutoff = now() - IDLE_SECONDS
        self._open = {at: each for at, each in self._open.items() if each.last_used > cutoff}

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            raise RequestTooLarge(
                f"The file is over {self._limit} bytes. Send less, or raise MAX_UPLOAD_BYTES."
            )


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def _only(headers: Mapping[str, str], names: tuple[str, ...]) -> dict[str, str]:
    chosen = {
        _PREFIX + name: headers[_PREFIX + name] for name in names if _PREFIX + name in headers
    }
    if any(char < " " or char == "\x7f" for value in chosen.values() for char in value):
        raise InvalidRequest("An X-Goog-Upload header holds a control character. Remove it.")
    return chosen


def _number(headers: Mapping[str, str], name: str) -> int:
    text = headers.get(name, "0")
    if not (text.isascii() and text.isdecimal() and len(text) < 19):
        raise InvalidRequest(f"The header {name} must be a whole number.")
    return int(text)
