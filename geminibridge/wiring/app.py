"""From an engine to the web application, with its dialects and its monitoring."""

from dataclasses import replace
from functools import partial

from geminibridge.config.live_settings import LiveSettings
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.engine import Engine
from geminibridge.core.errors import SetupError
from geminibridge.dialects.anthropic import routes as anthropic
from geminibridge.dialects.gemini import interactions
from geminibridge.dialects.gemini import routes as gemini
from geminibridge.dialects.gemini.storage import Storage
from geminibridge.dialects.ollama import routes as ollama
from geminibridge.dialects.openai import routes as openai
from geminibridge.dialects.shared.endpoints import Dialect
from geminibridge.server import monitoring
from geminibridge.server.app import App
from geminibridge.server.guards import AuthGuard
from geminibridge.server.inspector import Inspector
from geminibridge.server.monitoring import Metrics
from geminibridge.server.status_page import ClientAdmin, StatusPage
from geminibridge.server.summary import KEPT, LaunchReport, RecentRequests
from geminibridge.state.usage_file import latest_requests

DIALECTS = [openai.DIALECT, ollama.DIALECT, anthropic.DIALECT, gemini.DIALECT]


def build_app(
    setup: Setup, engine: Engine, *, demo: bool = False, live: LiveSettings | None = None
) -> App:
    live = live or LiveSettings(setup)
    token_headers = [each.token_header for each in DIALECTS if each.token_header]
    auth = AuthGuard(setup, token_headers)
    metrics = Metrics(engine, setup.state.clients)
    recent = RecentRequests(_stored_requests(setup))
    inspector = Inspector(partial(_secrets, setup))
    page, admin = (
        StatusPage(setup, auth.tickets, recent, live, inspector, demo=demo),
        ClientAdmin(setup, engine.budget.ledger),
    )
    launches = LaunchReport(live)
    engine.observers += [metrics.note, launches.note]
    own = Dialect(
        "bridge",
        "/ui",
        [
            *monitoring.endpoints(metrics),
            *page.endpoints(),
            *admin.endpoints(),
            *inspector.endpoints(),
            *launches.endpoints(),
        ],
        openai.DIALECT.refuse,
    )
    dialects = [*DIALECTS, *storage_dialects(setup, engine), own]
    return App(setup.settings, engine, auth, dialects, recent, inspector, metrics.count_request)


def storage_dialects(setup: Setup, engine: Engine) -> list[Dialect]:
    """Returns the routes for files, caches and interactions."""
    storage = engine.stored
    assert isinstance(storage, Storage)
    endpoints = gemini.storage_endpoints(storage, setup.settings)
    return [
        replace(openai.DIALECT, prefix="/v1/files", endpoints=openai.FILE_ENDPOINTS),
        replace(gemini.DIALECT, prefix="/upload", endpoints=endpoints),
        replace(
            gemini.DIALECT,
            prefix="/v1beta/interactions",
            endpoints=gemini.interaction_endpoints(storage),
            refuse=interactions.refuse,
            is_known_by_header=False,
        ),
    ]


def _secrets(setup: Setup) -> list[str]:
    """Returns the secrets that the bridge knows. Clients' own are recognised by their shape."""
    secrets = [setup.state.token.current(), setup.state.url_key.current()]
    secrets += setup.snapshot.values(setup.secret_names).values()
    return list(filter(None, secrets))


def _stored_requests(setup: Setup) -> list[Json]:
    try:
        return latest_requests(setup.state.usage_file, KEPT)
    except SetupError:
        return []  # the page's usage charts say why
