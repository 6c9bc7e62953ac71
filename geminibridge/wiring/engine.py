"""From the user's settings to an engine with its providers and aliases."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

from geminibridge.config import routes_file as specs
from geminibridge.config.ownership import OwnershipFile
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.settings import Settings
from geminibridge.config.setup import Setup
from geminibridge.config.sources import Snapshot
from geminibridge.core.budget import Budget
from geminibridge.core.engine import Engine
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.core.jobs import Limits
from geminibridge.core.ledger import Ledger
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.queue import SlotQueue
from geminibridge.core.records import Caps
from geminibridge.core.routing import Router
from geminibridge.dialects.gemini.storage import Storage
from geminibridge.providers.google.access import direct_route, has_credentials, locked_features
from geminibridge.providers.google.catalog import gemini_catalog, with_plain_ids
from geminibridge.providers.google.options import GEMINI_API
from geminibridge.providers.prices import GOOGLE, published_cost
from geminibridge.wiring.discovery import Discovery
from geminibridge.wiring.naming import build_naming, check_fallbacks, mistake_in_aliases

_RELAYING = (specs.CliSpec, specs.GeminiApiSpec, specs.VertexSpec)
_A_DAY = 24 * 3600.0


def build_engine(setup: Setup, ledger: Ledger | None = None, *, demo: bool = False) -> Engine:
    settings = setup.settings
    router = _router(setup, RoutesFile() if demo else _declared(setup))
    return Engine(
        router,
        SlotQueue(settings.max_concurrent_requests, settings.queue_timeout),
        _limits(settings),
        Budget(_caps(settings), ledger or Ledger()),
        build_storage(setup, router),
    )


def build_storage(setup: Setup, router: Router) -> Storage:
    direct = next(each for each in router.defaults if "embedding" in each.features)
    return Storage(direct, OwnershipFile(setup.state.ownership_file))


def apply_settings(engine: Engine, routes: RoutesFile, snapshot: Snapshot) -> None:
    """Gives a running engine new settings. If it raises, it has changed nothing."""
    naming = build_naming(snapshot.settings, routes)
    check_fallbacks(snapshot, naming, engine.router)
    engine.router.rename(naming)
    engine.limits, engine.budget.caps = _limits(snapshot.settings), _caps(snapshot.settings)


def _limits(settings: Settings) -> Limits:
    return Limits(
        settings.history_limits,
        settings.gemini_cli_timeout,
        settings.request_timeout,
        settings.web_search,
        settings.upstream_wait,
        "GEMINI_CLI_TIMEOUT",
    )


def _caps(settings: Settings) -> Caps:
    return Caps(settings.daily_budget_usd, settings.monthly_budget_usd)


def _declared(setup: Setup) -> RoutesFile:
    routes = setup.routes
    if not (url := setup.settings.ollama_url):
        return routes
    if "ollama" in routes.providers:
        raise setup.snapshot.mistake("OLLAMA_URL", "clashes with providers.ollama. Keep one")
    providers = {**routes.providers, "ollama": specs.OllamaSpec(base_url=url)}
    return routes.model_copy(update={"providers": providers})


def build_discovery(setup: Setup, router: Router) -> Discovery:
    """Chooses whose model lists to follow.

    Google's list comes from the first default provider that can ask for it directly.
    """
    direct = [each.name for each in router.defaults if "embedding" in each.features][:1]
    intervals = dict.fromkeys(direct if setup.settings.discover_models else (), _A_DAY)
    declared = _declared(setup).providers.items()
    intervals |= {name: 5 for name, spec in declared if isinstance(spec, specs.OllamaSpec)}
    return Discovery(router, intervals, setup.state.models_file)


def _provider(name: str, spec: specs.ProviderSpec, setup: Setup) -> Provider:
    """Builds a provider. Each is imported here, so that one not in use costs nothing."""
    match spec:
        case specs.CliSpec():
            from geminibridge.providers.google.cli.provider import CliProvider

            return CliProvider(spec, setup)
        case specs.GeminiApiSpec() | specs.VertexSpec():
            from geminibridge.providers.google.direct import GoogleProvider

            return GoogleProvider(spec, setup)
        case specs.OpenAICompatibleSpec():
            from geminibridge.providers.openai import OpenAICompatibleProvider

            return OpenAICompatibleProvider(name, spec, setup)
        case specs.AnthropicSpec():
            from geminibridge.providers.anthropic import AnthropicProvider

            return AnthropicProvider(name, spec, setup)
        case specs.OllamaSpec():
            from geminibridge.providers.ollama.provider import OllamaProvider

            return OllamaProvider(spec, setup)
        case specs.AcpSpec():
            from geminibridge.providers.acp.provider import AgentProvider

            return AgentProvider(name, spec, setup)


def _router(setup: Setup, routes: RoutesFile) -> Router:
    settings = setup.settings
    declared = routes.all_providers
    direct, declared[direct] = direct_route(routes, settings.backend, setup)
    naming = build_naming(settings, routes)
    router = Router(
        gemini_catalog(with_plain_ids(routes.models, naming.rules, declared)),
        {
            name: Upstream(
                name,
                spec.offered,
                spec.serves_gemini,
                partial(_provider, name, spec, setup),
                partial(has_credentials, spec, setup),
                GEMINI_API if isinstance(spec, _RELAYING) else "",
                partial(locked_features, spec, setup),
                _price_list(spec),
            )
            for name, spec in declared.items()
        },
        defaults=[settings.backend, direct],
        naming=naming,
        default_model="gemini",
    )
    if mistake := mistake_in_aliases(routes, naming.aliases, router):
        raise SetupError(f"{setup.routes_path}: {mistake}.")
    check_fallbacks(setup.snapshot, naming, router)
    return router


def _price_list(spec: specs.ProviderSpec) -> Callable[[str, Usage, datetime], float | None]:
    """Chooses by its address whose published prices apply to a provider."""
    address = GOOGLE if spec.serves_gemini else getattr(spec, "base_url", None)
    is_priced = address and not isinstance(spec, specs.OllamaSpec)
    return partial(published_cost, str(address)) if is_priced else lambda *_: None
