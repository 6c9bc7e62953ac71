"""From an engine to the web application, with its dialects and its monitoring."""

from functools import partial

from geminibridge.config.live_settings import LiveSettings
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.dialects.anthropic import routes as anthropic
from geminibridge.dialects.gemini import routes as gemini
from geminibridge.dialects.ollama import routes as ollama
from geminibridge.dialects.openai import routes as openai
from geminibridge.dialects.shared.endpoints import Dialect
from geminibridge.engine.engine import Engine
from geminibridge.resources.caches import Caches
from geminibridge.resources.collections import ResourceCollection
from geminibridge.resources.uploads import Uploads
from geminibridge.server import monitoring
from geminibridge.server.app import App
from geminibridge.server.auth import AuthGuard
from geminibridge.server.client_admin import ClientAdmin
from geminibridge.server.inspection.inspector import Inspector
from geminibridge.server.launch_report import LaunchReport
from geminibridge.server.monitoring import Metrics
from geminibridge.server.rate_limit import RateLimiter
from geminibridge.server.recent_requests import MAX_RECENT_REQUESTS, RecentRequests
from geminibridge.server.status_page import StatusPage
from geminibridge.state.usage_file import latest_requests
from geminibridge.wiring.engine import build_ownership
from geminibridge.wiring.known_secrets import own_secrets


def dialects_for(setup: Setup, engine: Engine) -> list[Dialect]:
    ownership = build_ownership(setup, engine.router)
    storage = gemini.storage_dialect(
        ResourceCollection(ownership, "files"),
        Caches(ownership, engine.router, engine.budget),
        Uploads(ownership, setup.settings.max_upload_bytes),
    )
    return [
        openai.DIALECT,
        ollama.DIALECT,
        anthropic.DIALECT,
        gemini.DIALECT,
        openai.FILES,
        storage,
        gemini.interactions_dialect(ownership),
    ]


def build_app(
    setup: Setup, engine: Engine, *, demo: bool = False, live: LiveSettings | None = None
) -> App:
    live = live or LiveSettings(setup)
    dialects = dialects_for(setup, engine)
    token_headers = {dialect.token_header for dialect in dialects if dialect.token_header}
    auth = AuthGuard(setup.state, RateLimiter(lambda: setup.settings), list(token_headers))
    metrics = Metrics(engine, setup.state.clients)
    recent = RecentRequests(_stored_requests(setup))
    inspector = Inspector(partial(own_secrets, setup))
    engine.pipeline.append(inspector.step())
    page = StatusPage(setup.state, auth.tickets, recent, live, inspector, demo=demo)
    launches = LaunchReport(setup.state, live, engine.budget)
    engine.observers += [metrics.on_generation_end, launches.on_generation_end]
    own_routes = Dialect(
        "bridge",
        "/ui",
        [
            *monitoring.endpoints(metrics),
            *page.endpoints(),
            *ClientAdmin(setup.state, lambda: setup.settings).endpoints(),
            *inspector.endpoints(),
            *launches.endpoints(),
        ],
        openai.DIALECT.refuse,
    )
    dialects.append(own_routes)
    observers = [metrics.count_request, launches.on_request_end, page.on_request_end]
    return App(setup.settings, engine, auth, dialects, recent, inspector, observers)


def _stored_requests(setup: Setup) -> list[Json]:
    try:
        return latest_requests(setup.state.usage_file, MAX_RECENT_REQUESTS)
    except SetupError:
        return []  # the page's usage charts say why
