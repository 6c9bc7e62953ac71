"""The few things that Quart cannot do, as ASGI middleware in front of it.

- Quart has no hook before routing, so the path is corrected here.
- It buffers a body before any guard has run, so the body is held back here.
- It runs no guard for a WebSocket handshake, so that is refused here.
- It has no hook for the end of a stream, so a request's end is reported from here.

A base URL may carry a secret, as /k/SECRET/, and is often not quite the right one.
"""

import asyncio
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

from quart import Response, request
from werkzeug.exceptions import HTTPException
from werkzeug.routing import Map, Rule

from geminibridge.core.errors import BridgeError, WebSocketRefused
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.server.guards.auth import Credentials
from geminibridge.server.http.body import RequestBody
from geminibridge.server.summary import RequestSummary

_KEYED = re.compile(r"/k/(?P<key>[^/]*)(?P<rest>.*)", re.DOTALL)
_MOST_SEGMENTS = 12  # in a route's own path, with a model's name
_MODEL_ROUTES = ("full", "bulk", "typing", "light")
_STATE = "geminibridge.request"


class PathCorrector:
    """Matches a model route by the end of a path. Every other route must be spelled exactly."""

    def __init__(self, endpoints: Iterable[Endpoint]) -> None:
        rules = [Rule(each.path, methods=[each.method], endpoint=each) for each in endpoints]
        self._routes = Map(rules).bind("")
        self._exact = {rule.rule for rule in rules}

    def is_exact(self, path: str) -> bool:
        return path in self._exact

    def correct(self, method: str, sent: str) -> tuple[str, str | None]:
        """Returns the path to route, and the secret that the path began with, if any."""
        path = re.sub("/+", "/", f"/{sent}")  # a base URL's trailing slash can double
        keyed = _KEYED.fullmatch(path)
        path = (keyed["rest"] if keyed else path).rstrip("/") or "/"
        return self._meant(method, path), keyed["key"] if keyed else None

    def _meant(self, method: str, path: str) -> str:
        for candidate in () if path in self._exact else _candidates(path):
            with suppress(HTTPException):
                endpoint, _ = self._routes.match(candidate, method)
                if candidate == path or endpoint.access in _MODEL_ROUTES:
                    return candidate
        return path


def _candidates(path: str) -> Iterator[str]:
    """Yields the paths that the client may have meant, the likeliest first."""
    yield path
    segments = path.rsplit("/", _MOST_SEGMENTS)[1:]
    for start in range(len(segments)):
        end = "/" + "/".join(segments[start:])
        yield from (end, f"/v1{end}", f"/api{end}")


@dataclass
class RequestState:
    """What the middleware adds to a request."""

    url_key: str | None
    body: RequestBody
    summary: RequestSummary
    credentials: Credentials = field(init=False)  # set by the guards


def request_state() -> RequestState:
    scope: Any = request.scope
    return cast(RequestState, scope[_STATE])


class Middleware:
    """Wraps Quart's `asgi_app`. `on_end` hears of every request once, however it ends."""

    def __init__(
        self,
        app: Any,
        paths: PathCorrector,
        refuse: Callable[[BridgeError], Response],
        on_end: Callable[[RequestSummary], None],
    ) -> None:
        self._app = app
        self.paths = paths
        self._refuse = refuse
        self._on_end = on_end
        self._open: set[asyncio.Future[None]] = set()

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "websocket":
            await self._refuse_handshake(send)
            return
        path, url_key = self.paths.correct(scope["method"], scope["path"])
        state = RequestState(url_key, RequestBody(receive), RequestSummary())
        ended = asyncio.get_running_loop().create_future()
        self._open.add(ended)
        trace = state.summary.trace
        trace.begin()

        def send_and_capture(message: Any) -> Any:
            if trace.capture:
                trace.capture.add(trace.capture.client_got, message.get("body", b""))
            return send(message)

        try:
            await self._app(
                {**scope, "path": path, _STATE: state},
                state.body.receive_for_quart,
                send_and_capture,
            )
        except* BridgeError as errors:  # newer Quart versions wrap it in a group
            # A response that is left unfinished cuts the connection.
            state.summary.refusal = next(e for e in errors.exceptions if isinstance(e, BridgeError))
        finally:
            self._open.remove(ended)
            ended.set_result(None)
            self._on_end(state.summary)

    async def wait_for_responses(self, seconds: float | None) -> None:
        if self._open:
            await asyncio.wait(self._open, timeout=seconds)

    async def _refuse_handshake(self, send: Any) -> None:
        refusal = self._refuse(WebSocketRefused())
        start = {"status": refusal.status_code, "headers": [(b"content-type", b"application/json")]}
        await send({"type": "websocket.http.response.start", **start})
        await send({"type": "websocket.http.response.body", "body": await refusal.get_data()})
