"""The Quart app: every request passes the same guards, and is answered in one place."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import structlog
from quart import Quart, Request, Response
from werkzeug import exceptions as routing

from geminibridge.config.settings import Settings
from geminibridge.core.engine import Engine
from geminibridge.core.errors import (
    BridgeError,
    MethodNotAllowed,
    NotFound,
    TooManyConnections,
    WebSocketRefused,
)
from geminibridge.dialects.shared.conversation_store import ConversationStore
from geminibridge.dialects.shared.endpoints import Context, Dialect, Endpoint, Reply
from geminibridge.server.admin.recent_requests import RecentRequests
from geminibridge.server.guards.auth import AuthGuard, caller_for
from geminibridge.server.guards.browser import BrowserGuard, preflight_headers
from geminibridge.server.http.connections import OVER_CAP
from geminibridge.server.http.paths import readings_of
from geminibridge.server.http.request_body import RequestBody
from geminibridge.server.http.request_head import RequestHead
from geminibridge.server.request_summary import RequestSummary

log = structlog.get_logger()

_PIECE_BYTES = 1024 * 1024
_OURS = "geminibridge.request"
_MODEL_ROUTES = ("full", "bulk", "light")
_IF_CACHEABLE = {"Cache-Control": "no-cache", "Vary": "Origin"}
# With nosniff, only the status page's own files can be rendered as a document.
_FOR_PAGES = {
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
}


class App(Quart):
    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        auth: AuthGuard,
        dialects: Sequence[Dialect],
        recent: RecentRequests,
        observe: Callable[[RequestSummary], None],
    ) -> None:
        super().__init__(__name__, static_folder=None)
        self.config["RESPONSE_TIMEOUT"] = None  # a total, which would end a healthy stream
        self._settings = settings
        self._engine = engine
        self._auth = auth
        self._browser_guard = BrowserGuard(settings)
        self._dialects = sorted(dialects, key=lambda dialect: -len(dialect.prefix))
        self._recent = recent
        self._observe = observe
        self._memory = ConversationStore(settings.conversation_memory_seconds)
        self._answering: set[asyncio.Future[None]] = set()
        self._endpoints: dict[str, tuple[Dialect, Endpoint]] = {}
        for dialect in dialects:
            for endpoint in dialect.endpoints:
                name = f"{endpoint.method} {endpoint.path}"
                self._endpoints[name] = (dialect, endpoint)
                self.add_url_rule(
                    endpoint.path, name, methods=[endpoint.method], provide_automatic_options=False
                )
        self._routes = self.url_map.bind("localhost")
        rules = self.url_map.iter_rules()
        self._methods = {rule.rule: rule.methods for rule in rules if rule.rule != "/"}

    async def asgi_app(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "websocket":  # a handshake would pass no guard
            refusal = self._dialects[-1].refuse(WebSocketRefused())
            headers = [(b"content-type", refusal.content_type.encode())]
            start = {"status": refusal.status, "headers": headers}
            await send({"type": "websocket.http.response.start", **start})
            await send({"type": "websocket.http.response.body", "body": refusal.body})
            return
        head = RequestHead(scope)
        body, summary = RequestBody(head, receive), RequestSummary(head.user_agent)
        # Quart is shown no header and no query, so no odd one can trip it.
        scope = {
            **scope,
            "path": "/",
            "query_string": b"",
            "headers": (),
            _OURS: (head, body, summary),
        }
        answered = asyncio.get_running_loop().create_future()
        self._answering.add(answered)
        self._recent.begin(summary)
        try:
            await super().asgi_app(scope, body.receive_for_quart, send)
        except* BridgeError as errors:  # newer Quart versions wrap it in a group
            # A body that is left unfinished cuts the connection.
            summary.refusal = next(e for e in errors.exceptions if isinstance(e, BridgeError))
        finally:
            self._answering.remove(answered)
            answered.set_result(None)
            # Quart does not say when a stream ends. Here every way out has ended, with no `await`.
            if summary.submission:
                summary.submission.cancel()
            summary.close()
            self._recent.end(summary)
            self._observe(summary)

    async def handle_request(self, request: Request) -> Response:
        """Without Quart's contexts, sessions and signals: unused, they cost a tenth of the time."""
        scope: Any = request.scope
        head, body, summary = scope[_OURS]
        try:
            reply = await self._answer(head, body, summary)
        except Exception as error:
            reply = self._refuse(head, summary, error)
        await body.discard()
        summary.status = reply.status
        headers = _headers(summary)
        if head.method != "POST" or not isinstance(reply.body, bytes):
            headers |= _IF_CACHEABLE
        if head.path.startswith("/ui"):
            headers |= _FOR_PAGES
        content = reply.body
        if isinstance(content, bytes) and len(content) > _PIECE_BYTES:
            headers["Content-Length"], content = str(len(content)), _in_pieces(content)
        return Response(content, reply.status, headers, content_type=reply.content_type)

    async def finish_answers(self, seconds: float) -> None:
        if self._answering:
            await asyncio.wait(self._answering, timeout=seconds)

    async def _answer(self, head: RequestHead, body: RequestBody, summary: RequestSummary) -> Reply:
        """An unknown path passes the guards too, and needs the token like any other."""
        name, values = self._route(head)
        dialect, endpoint = self._endpoints.get(name) or (self._dialect(head), None)
        summary.route = name
        access = endpoint.access if endpoint else "light"
        summary.dialect, summary.is_routine = dialect.name, access not in ("full", "bulk")

        summary.reply_headers |= self._browser_guard.check(head, is_open=access == "open")
        if headers := preflight_headers(head):
            summary.reply_headers |= headers
            return Reply(b"", "text/plain", 204)
        if access != "open" and (cap := head.connection_state.get(OVER_CAP)):
            raise TooManyConnections(
                f"The bridge has {cap} open connections, which is its limit. Close some. To allow "
                "up to 1,000, raise the open-file limit (ulimit -n) before you start it.",
                retry_after=1,
            )
        self._auth.admit(head, access, summary.reply_headers, summary.identify)
        if endpoint is None and (methods := self._methods.get(head.path)):
            summary.reply_headers["Allow"] = allowed = ", ".join(sorted(methods))
            raise MethodNotAllowed(f"This route takes only {allowed}.")
        if endpoint is None:
            raise NotFound(
                "There is no such route. `geminibridge connect` shows each client's base URL."
            )
        settings = self._settings
        summary.context = Context(
            self._engine,
            caller_for(summary.token_holder, summary.id, summary.dialect, summary.client),
            partial(body.read, settings.max_body_bytes, settings.client_timeout),
            self._memory,
            head.header_text(b"x-working-directory") or None,
            values.get("value", ""),
            head.header_text(b"content-type") or "",
        )
        return await endpoint.handle(summary.context)

    def _route(self, head: RequestHead) -> tuple[str, Mapping[str, str]]:
        """Where the client meant another path, that becomes the request's own."""
        for path in readings_of(head.path):
            with suppress(routing.HTTPException):
                name, values = self._routes.match(path, head.method)
                if path == head.path or self._endpoints[name][1].access in _MODEL_ROUTES:
                    head.path = path
                    return name, values
            if head.path in self._methods:
                break
        return "unknown", {}

    def _refuse(self, head: RequestHead, summary: RequestSummary, error: Exception) -> Reply:
        if not isinstance(error, BridgeError):
            log.error("bug", id=summary.id, exc_info=error)
            error = BridgeError()
        summary.refusal = error
        reply = self._dialect(head).refuse(error)
        if error.retry_after is not None:
            summary.reply_headers["Retry-After"] = str(max(math.ceil(error.retry_after), 1))
        if not error.retryable:
            summary.reply_headers["x-should-retry"] = "false"
        if reply.status == 401:
            summary.reply_headers["WWW-Authenticate"] = "Bearer"
        return reply

    def _dialect(self, head: RequestHead) -> Dialect:
        return next(
            (d for d in self._dialects if head.path.startswith(d.prefix)), self._dialects[-1]
        )


async def _in_pieces(content: bytes) -> AsyncIterator[bytes]:
    """Whole, it would be copied several times on its way out, while other requests wait."""
    for start in range(0, len(content), _PIECE_BYTES):
        yield content[start : start + _PIECE_BYTES]


def _headers(summary: RequestSummary) -> dict[str, str]:
    headers = {
        "X-Content-Type-Options": "nosniff",
        "X-Request-Id": summary.id,
        **summary.reply_headers,
    }
    if summary.records:
        headers["X-GeminiBridge-Model"] = summary.records[0].model
        headers["X-GeminiBridge-Provider"] = summary.records[0].provider
    if summary.dropped_messages:
        headers["X-GeminiBridge-Dropped-Messages"] = str(summary.dropped_messages)
    return headers
