"""JSON-RPC with an agent, one message a line. It does no I/O of its own, and never awaits."""

import asyncio
import copy
import itertools
from collections.abc import Callable
from typing import Any

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError

METHOD_NOT_FOUND = -32601
# The bridge's own kind of update: it tells a session's listener that a permission was denied.
PERMISSION_DENIED = "_geminibridge/permission_denied"
_ASKS_PERMISSION = "session/request_permission"


class AgentError(Exception):
    """The agent answered a call with an error."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(code)
        self.code = code
        self.message = message


class ProtocolViolation(Exception):
    """The agent broke the protocol. The line may have been part of someone's answer."""


class Connection:
    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        self._ids = itertools.count(1)
        self._pending: dict[int, asyncio.Future[Json]] = {}
        self._has_spoken = False
        self._ended: BridgeError | None = None
        self.listeners: dict[str, Callable[[Json], None]] = {}

    def call(self, method: str, params: Json) -> asyncio.Future[Json]:
        reply: asyncio.Future[Json] = asyncio.get_running_loop().create_future()
        # Whoever asked may have left by the time that a failure comes.
        reply.add_done_callback(lambda done: done.cancelled() or done.exception())
        call_id = next(self._ids)
        self._pending[call_id] = reply
        self._send({"id": call_id, "method": method, "params": params})
        if self._ended:
            self.end(self._ended)
        return reply

    def notify(self, method: str, params: Json) -> None:
        self._send({"method": method, "params": params})

    def end(self, error: BridgeError) -> None:
        self._ended = error
        while self._pending:
            _, reply = self._pending.popitem()
            if not reply.done():
                reply.set_exception(copy.copy(error))

    def receive(self, line: bytes) -> None:
        if not line.strip():
            return
        try:
            message = jsontext.parse(line)
        except ValueError:
            message = None
        if not isinstance(message, dict) or not message.keys() & {"id", "method"}:
            if self._has_spoken:
                raise ProtocolViolation
            return  # a launcher's banner
        self._has_spoken = True
        params = _object(message.get("params"))
        if "method" not in message:
            self._settle(message)
        elif "id" in message:
            self._send({"id": message["id"], **_refusal(message["method"], params)})
            if message["method"] == _ASKS_PERMISSION:
                self._tell_listener(params, {"sessionUpdate": PERMISSION_DENIED})
        elif message["method"] == "session/update":
            self._tell_listener(params, _object(params.get("update")))

    def _tell_listener(self, params: Json, update: Json) -> None:
        session = params.get("sessionId")
        if isinstance(session, str) and (listener := self.listeners.get(session)):
            listener(update)

    def _settle(self, message: Json) -> None:
        reply = self._pending.pop(message["id"], None) if isinstance(message["id"], int) else None
        if reply is None or reply.done():
            return
        if message.get("error") is None:
            reply.set_result(_object(message.get("result")))
            return
        error = _object(message["error"])
        code, data = error.get("code"), _object(error.get("data"))
        text = data.get("details") or data.get("message") or error.get("message")
        reply.set_exception(AgentError(code if isinstance(code, int) else 500, str(text or "")))

    def _send(self, message: Json) -> None:
        if not self._ended:
            self._write(jsontext.encode({"jsonrpc": "2.0", **message}) + b"\n")


def _object(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def _refusal(method: object, params: Json) -> Json:
    """Builds the refusal of an agent's request. It gets no permission, file or terminal."""
    if method != _ASKS_PERMISSION:
        return {"error": {"code": METHOD_NOT_FOUND, "message": "Method not found"}}
    options = params.get("options")
    for option in map(_object, options if isinstance(options, list) else []):
        if option.get("kind") == "reject_once":
            return {
                "result": {"outcome": {"outcome": "selected", "optionId": option.get("optionId")}}
            }
    return {"result": {"outcome": {"outcome": "cancelled"}}}
