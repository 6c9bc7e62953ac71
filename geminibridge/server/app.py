"""The Quart app: every request passes the same guards, and leaves through the same door."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import structlog
from quart import Quart, Response, request
from werkzeug.exceptions import MethodNotAllowed

from geminibridge.config.settings import Settings
from geminibridge.core.engine import Engine
from geminibridge.core.errors import BridgeError, InvalidRequest, unexpected
from geminibridge.core.records import Caller
from geminibridge.dialects.base import Call, Dialect, Endpoint, Reply
from geminibridge.server.auth import Gate
from geminibridge.server.browser_guard import BrowserGuard, preflight_headers
from geminibridge.server.visit import Visit

log = structlog.get_logger()
_VISIT = "geminibridge.visit"
_ALWAYS = {
    "Cache-Control": "no-cache",
    "Vary": "Origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
}


class App:
    """The ASGI application. Quart routes and answers; this wraps what it cannot guard."""

    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        gate: Gate,
        dialects: Sequence[Dialect],
        observe: Callable[[Visit], None],
    ) -> None:
        self._settings = settings
        self._engine = engine
        self._gate = gate
        self._browser_guard = BrowserGuard(settings)
        self._dialects = sorted(dialects, key=lambda dialect: -len(dialect.prefix))
        self._observe = observe
        self._endpoints: dict[str, tuple[Dialect, Endpoint]] = {}
        self.quart = Quart(__name__, static_folder=None)
        self.quart.config["RESPONSE_TIMEOUT"] = None  # a total, which would end a healthy stream
        for dialect in dialects:
            for endpoint in dialect.endpoints:
                name = f"{endpoint.method} {endpoint.path}"
                self._endpoints[name] = (dialect, endpoint)
                self.quart.add_url_rule(
                    endpoint.path,
                    name,
                    self._dispatch,
                    methods=[endpoint.method],
                    provide_automatic_options=False,
                )
        self.quart.before_request(self._guard)
        self.quart.after_request(self._finish)
        self.quart.register_error_handler(Exception, self._refuse)

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "websocket":  # a handshake would skip before_request
            await send({"type": "websocket.close"})
            return
        if scope["type"] != "http":
            await self.quart(scope, receive, send)
            return
        visit = Visit(scope, receive)
        # Quart sees only what routing needs, so no odd header or query can trip it.
        plain = {"path": visit.path, "query_string": b"", "headers": [(b"host", b"localhost")]}
        scope = {**scope, **plain, _VISIT: visit}
        try:
            await self.quart(scope, visit.receive_for_framework, send)
        finally:
            visit.close()
            self._observe(visit)

    async def _guard(self) -> Response | None:
        """Runs for unknown paths too, and those need the token like any other."""
        visit = _visit()
        dialect, endpoint = self._endpoints.get(
            request.endpoint or "", (self._dialect(visit), None)
        )
        access = endpoint.access if endpoint else "light"
        visit.route, visit.dialect = request.endpoint or "unknown", dialect.name
        visit.is_routine = access != "full"
        self._browser_guard.check(visit, is_open=access == "open")
        if headers := preflight_headers(visit):
            return Response(b"", 204, headers)
        self._gate.admit(visit, access)
        if isinstance(request.routing_exception, MethodNotAllowed):
            allowed = ", ".join(sorted(request.routing_exception.valid_methods or ()))
            visit.reply_headers["Allow"] = allowed
            raise InvalidRequest(f"This route takes only {allowed}.", code="method_not_allowed")
        if endpoint is None:
            raise InvalidRequest(
                "There is no such route. `geminibridge connect` shows each client's base URL.",
                code="not_found",
            )
        return None

    async def _dispatch(self, value: str = "") -> Response:
        visit, settings = _visit(), self._settings
        visit.call = Call(
            self._engine,
            Caller(visit.id, visit.dialect, visit.client_name),
            partial(visit.read_body, settings.max_body_bytes, settings.client_timeout),
            visit.header_text(b"x-working-directory") or None,
            value,
        )
        _, endpoint = self._endpoints[visit.route]
        return _response(await endpoint.handle(visit.call))

    async def _refuse(self, error: Exception) -> Response:
        visit = _visit()
        if not isinstance(error, BridgeError):
            log.error("bug", id=visit.id, exc_info=error)
            error = unexpected()
        visit.error = error
        response = _response(self._dialect(visit).refuse(error))
        if error.retry_after is not None:
            response.headers["Retry-After"] = str(max(math.ceil(error.retry_after), 1))
        if not error.passing:
            response.headers["x-should-retry"] = "false"
        if response.status_code == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def _finish(self, response: Response) -> Response:
        visit = _visit()
        await visit.discard_body()
        visit.status = response.status_code
        response.headers.update({**_ALWAYS, **visit.reply_headers})
        if run := visit.run:
            response.headers["X-GeminiBridge-Model"] = run.records[0].model
            response.headers["X-GeminiBridge-Provider"] = run.records[0].provider
            if run.dropped_messages:
                response.headers["X-GeminiBridge-Dropped-Messages"] = str(run.dropped_messages)
        return response

    def _dialect(self, visit: Visit) -> Dialect:
        return next(
            (d for d in self._dialects if visit.path.startswith(d.prefix)), self._dialects[-1]
        )


def _visit() -> Visit:
    scope: Any = request.scope
    visit: Visit = scope[_VISIT]
    return visit


def _response(reply: Reply) -> Response:
    return Response(reply.body, reply.status, content_type=reply.content_type)
