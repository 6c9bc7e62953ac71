"""The Quart app: each dialect's routes, behind one set of guards, hooks and error handlers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from quart import Quart, Response, request
from quart.wrappers import BaseRequestWebsocket
from werkzeug import exceptions
from werkzeug.routing import MapAdapter

from geminibridge.core.clock import local_time
from geminibridge.core.errors import BridgeError, MethodNotAllowed, NotFound, TooManyDenials
from geminibridge.core.log import log
from geminibridge.core.secrets import path_without_secrets
from geminibridge.core.upgrades import unexpected_error
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.conversation_store import ConversationStore
from geminibridge.dialects.shared.endpoints import Dialect, Endpoint
from geminibridge.engine.engine import Engine
from geminibridge.server.acceptor import refuse_if_over_cap
from geminibridge.server.auth import AuthGuard, caller_for
from geminibridge.server.body_room import BodyRoom
from geminibridge.server.browser_guard import BrowserGuard, preflight_headers
from geminibridge.server.conversation_ids import conversation_id_in
from geminibridge.server.headers import BridgeRequest, all_headers, header
from geminibridge.server.inspection.inspector import Inspector
from geminibridge.server.middleware import Middleware, request_state
from geminibridge.server.paths import PathCorrector
from geminibridge.server.recent_requests import RecentRequests
from geminibridge.server.request_body import declared_length
from geminibridge.server.stopping_tools import in_form_that_stops
from geminibridge.server.summary import RequestSummary, program_in
from geminibridge.settings import Settings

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


def common_headers(summary: RequestSummary, response: Response) -> dict[str, str]:
    headers = {"X-Content-Type-Options": "nosniff", "X-Request-Id": summary.id, **summary.headers}
    if summary.records:
        record = summary.records[0]
        headers["X-GeminiBridge-Model"] = record.model
        headers["X-GeminiBridge-Provider"] = record.provider
        reasons = [record.passed_over, record.detour.cause if record.detour else None]
        if why := ", and ".join(filter(None, reasons)):
            headers["X-GeminiBridge-Fallback"] = why
    if summary.dropped_messages:
        headers["X-GeminiBridge-Dropped-Messages"] = str(summary.dropped_messages)
    if request.method != "POST" or "Content-Length" not in response.headers:
        headers |= _IF_CACHEABLE
    if request.path.startswith("/ui"):
        headers |= _FOR_PAGES
    return headers


def error_headers(error: BridgeError) -> dict[str, str]:
    headers = {}
    if error.retry_after is not None:
        name = "X-GeminiBridge-Reset" if error.is_final else "Retry-After"
        headers[name] = str(max(math.ceil(error.retry_after), 1))
    if error.is_final:
        headers["x-should-retry"] = "false"
    if error.status == 401 or isinstance(error, TooManyDenials):
        headers["WWW-Authenticate"] = "Bearer"
    return headers


_LARGEST_BODIES_AT_ONCE = 3


class App(Quart):
    """Serves the dialects. Each of `observers` is given a request's summary once it has ended."""

    request_class = BridgeRequest

    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        auth: AuthGuard,
        dialects: Sequence[Dialect],
        recent: RecentRequests,
        inspector: Inspector,
        observers: Sequence[Callable[[RequestSummary], None]],
    ) -> None:
        super().__init__(__name__, static_folder=None)
        self.config["RESPONSE_TIMEOUT"] = None  # a total, which would end a healthy stream
        self.config["PROVIDE_AUTOMATIC_OPTIONS"] = False
        self._settings = settings
        self._engine = engine
        self._auth = auth
        self._browser_guard = BrowserGuard(settings)
        self._dialects = sorted(dialects, key=lambda dialect: -len(dialect.prefix))
        self._recent = recent
        self._inspector = inspector
        self._observers = observers
        self._store = ConversationStore(settings.conversation_memory_seconds)
        self._body_room = BodyRoom(
            _LARGEST_BODIES_AT_ONCE * settings.max_body_bytes, settings.queue_timeout
        )
        self._endpoints: dict[str | None, list[tuple[Dialect, Endpoint]]] = {}
        for dialect in dialects:
            for endpoint in dialect.endpoints:
                self._add_endpoint(dialect, endpoint)
        self.before_request(self._guard)
        self.after_request(self._add_headers)
        self.register_error_handler(BridgeError, self._refuse)
        self.register_error_handler(exceptions.NotFound, self._refuse_path)
        self.register_error_handler(exceptions.MethodNotAllowed, self._refuse_method)
        self.register_error_handler(Exception, self._report_bug)
        paths = PathCorrector(dialects)
        self.middleware = Middleware(self.asgi_app, paths, self._dialects[-1].refuse, self._end)
        self.asgi_app = self.middleware  # type: ignore[method-assign]

    def create_url_adapter(self, request: BaseRequestWebsocket | None) -> MapAdapter | None:
        """Routes by path and method alone, so that an odd Host reaches its guard."""
        if request is None:
            return None
        return self.url_map.bind("", default_method=request.method, path_info=request.path)

    def _add_endpoint(self, dialect: Dialect, endpoint: Endpoint) -> None:
        name = f"{endpoint.method} {endpoint.path}"
        if name not in self._endpoints:
            self.add_url_rule(endpoint.path, name, self._view, methods=[endpoint.method])
        self._endpoints.setdefault(name, []).append((dialect, endpoint))

    async def _view(self, **variables: Any) -> Response:
        _, endpoint = self._destination()
        assert endpoint
        return await endpoint.handle(self._new_context(), **variables)

    async def _guard(self) -> Response | None:
        """Runs the guards, in order. An unknown path passes them too, and needs the token."""
        state = request_state()
        dialect, endpoint = self._destination()
        access = endpoint.access if endpoint else "light"
        summary = state.summary
        summary.client = program_in(header("X-Bridge-Program") or header("User-Agent"))
        summary.route = request.endpoint or "unknown"
        summary.dialect = dialect.name
        summary.is_routine = access not in ("full", "bulk", "typing")
        if endpoint is None:
            token = self._settings.bearer_token
            path = path_without_secrets(request.path, [token.get_secret_value()] if token else [])
            summary.unknown_path = f"{request.method[:10]} {path[:120]}"
        self._recent.begin(summary)

        summary.headers |= self._browser_guard.check(is_open=access == "open")
        if headers := preflight_headers():
            return Response(b"", 204, headers, content_type="text/plain")
        if access != "open":
            refuse_if_over_cap()
        state.credentials = self._auth.credentials(state.url_key, dialect.token_parameter)
        is_secret_path = endpoint.is_secret_path if endpoint else None
        if is_secret_path and is_secret_path(**request.view_args or {}):
            return None
        self._auth.admit(access, state.credentials, summary.headers, summary.identify)
        return None

    def _new_context(self) -> Context:
        state = request_state()
        settings = self._settings
        summary = state.summary
        caller = caller_for(summary.token_holder, summary.id, summary.dialect, summary.client)
        if caller.launch:
            summary.conversation_id = conversation_id_in(all_headers())
        summary.context = Context(
            self._engine,
            self._auth.renewable(caller, state.credentials),
            partial(self._read_body, caller.identity),
            partial(state.body.stream, settings.client_timeout),
            self._store,
            all_headers(),
            request.args,
            summary.headers,
            partial(self._auth.spend, "full", summary.headers, summary.token_holder),
        )
        self._inspector.begin(summary, request.path, all_headers())
        return summary.context

    async def _read_body(self, client: str) -> bytes:
        state = request_state()
        settings = self._settings
        await self._body_room.enter(
            state.summary.id, client, declared_length(settings.max_body_bytes)
        )
        body = await state.body.read(settings.max_body_bytes, settings.client_timeout)
        self._body_room.count(state.summary.id, client, len(body))
        if capture := state.summary.capture:
            capture.client_sent.content_type = header("Content-Type") or ""
            capture.add(capture.client_sent, body)
        return body

    async def _add_headers(self, response: Response) -> Response:
        state = request_state()
        await state.body.discard()
        state.summary.status = response.status_code
        if capture := state.summary.capture:
            capture.client_got.content_type = response.mimetype or ""
        response.headers.extend(common_headers(state.summary, response))
        return response

    async def _refuse(self, error: BridgeError) -> Response:
        summary = request_state().summary
        summary.refusal = error
        if error.retryable and error.is_final:
            error.message += f" Try again at {local_time(error.retry_after or 0)}."
        dialect, _ = self._destination()
        error = in_form_that_stops(error, summary, header("User-Agent") or "")
        response = dialect.refuse(error)
        response.headers.extend(error_headers(error))
        return response

    async def _refuse_path(self, _error: Exception) -> Response:
        advice = "`geminibridge connect` shows each client's base URL."
        dialect, _ = self._destination()
        reason = dialect.explain_missing(request.path) or f"There is no such route. {advice}"
        return await self._refuse(NotFound(reason))

    async def _refuse_method(self, error: exceptions.MethodNotAllowed) -> Response:
        # The root, or a path with a variable in it, is more likely a wrong address.
        if request.path == "/" or not self.middleware.paths.is_exact(request.path):
            return await self._refuse_path(error)
        allowed = ", ".join(sorted(error.valid_methods or ()))
        request_state().summary.headers["Allow"] = allowed
        return await self._refuse(MethodNotAllowed(f"This route takes only {allowed}."))

    async def _report_bug(self, error: Exception) -> Response:
        log.error("bug", id=request_state().summary.id, exc_info=error)
        return await self._refuse(unexpected_error())

    def _destination(self) -> tuple[Dialect, Endpoint | None]:
        """Returns the request's endpoint, if it has one, and the dialect for its errors."""
        candidates: Sequence[tuple[Dialect, Endpoint | None]]
        candidates = self._endpoints.get(request.endpoint, [])
        if not candidates:
            by_path = [api for api in self._dialects if request.path.startswith(api.prefix)]
            by_header = [api for api in self._dialects if api.is_known_by_header]
            candidates = [(dialect, None) for dialect in by_path + by_header]
        for dialect, endpoint in candidates:
            if dialect.is_known_by_header and header(dialect.token_header or ""):
                return dialect, endpoint
        return candidates[0]

    def _end(self, summary: RequestSummary) -> None:
        if summary.submission:
            summary.submission.leave()
        self._body_room.leave(summary.id)
        summary.close()
        self._recent.end(summary)
        self._inspector.end(summary)
        for observe in self._observers:
            observe(summary)
