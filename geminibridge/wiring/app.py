"""From an engine to the web application, with its dialects and its monitoring."""

from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.engine import Engine
from geminibridge.core.errors import SetupError
from geminibridge.dialects.anthropic import routes as anthropic
from geminibridge.dialects.gemini import routes as gemini
from geminibridge.dialects.ollama import routes as ollama
from geminibridge.dialects.openai import routes as openai
from geminibridge.dialects.shared.endpoints import Dialect
from geminibridge.server.admin import monitoring
from geminibridge.server.admin.clients import ClientAdmin
from geminibridge.server.admin.metrics import Metrics
from geminibridge.server.admin.recent_requests import KEPT, RecentRequests
from geminibridge.server.admin.status_page import StatusPage
from geminibridge.server.app import App
from geminibridge.server.guards.auth import AuthGuard
from geminibridge.usage.report import latest_requests

DIALECTS = [openai.DIALECT, ollama.DIALECT, anthropic.DIALECT, gemini.DIALECT]


def build_app(setup: Setup, engine: Engine, *, demo: bool = False) -> App:
    token_headers = [each.token_header for each in DIALECTS if each.token_header]
    auth, metrics = AuthGuard(setup.settings, setup.state, token_headers), Metrics(engine)
    recent = RecentRequests(_stored_requests(setup))
    page, admin = (
        StatusPage(setup, auth.tickets, recent, demo=demo),
        ClientAdmin(setup, engine.budget.ledger),
    )
    engine.observers.append(metrics.note)
    engine.budget.ledger.observers.append(metrics.count_attempt)
    own = Dialect(
        "bridge",
        "/ui",
        [*monitoring.endpoints(metrics), *page.endpoints(), *admin.endpoints()],
        openai.DIALECT.refuse,
    )
    return App(setup.settings, engine, auth, [*DIALECTS, own], recent, metrics.count_request)


def _stored_requests(setup: Setup) -> list[Json]:
    try:
        return latest_requests(setup.state.usage_file, KEPT)
    except SetupError:
        return []  # the page's usage charts say why
