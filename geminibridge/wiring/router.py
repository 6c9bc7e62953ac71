"""From the user's settings to the router and its providers."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from geminibridge.config import routes_file as specs
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.events import Usage
from geminibridge.core.notes import Notes
from geminibridge.core.provider import Provider, Upstream
from geminibridge.policy.routing import Router
from geminibridge.providers.google.access import direct_route, usable_features
from geminibridge.providers.google.catalog import gemini_catalog, with_plain_ids
from geminibridge.providers.prices import GOOGLE, published_cost
from geminibridge.providers.shared.network import CurrentSettings
from geminibridge.vendors import DEFAULT_MODEL, GEMINI_API, VERTEX
from geminibridge.wiring.naming import build_naming, check_fallbacks, mistake_in_aliases

if TYPE_CHECKING:
    from geminibridge.providers.acp.gemini_cli import SignedInCli

_RELAYING = (specs.CliSpec, specs.GeminiApiSpec, specs.VertexSpec)


def declared_routes(setup: Setup) -> RoutesFile:
    routes = setup.routes
    if not (url := setup.settings.ollama_url):
        return routes
    if "ollama" in routes.providers:
        raise setup.snapshot.mistake("OLLAMA_URL", "clashes with providers.ollama. Keep one")
    providers = {**routes.providers, "ollama": specs.OllamaSpec(base_url=url)}
    return routes.model_copy(update={"providers": providers})


def _build_provider(name: str, spec: specs.ProviderSpec, setup: Setup, notes: Notes) -> Provider:
    """Builds a provider. Each is imported here, so that one not in use costs nothing."""
    current_settings = _current_settings(setup)
    match spec:
        case specs.CliSpec():
            from geminibridge.providers.google.cli.provider import CliProvider

            return CliProvider(name, spec, current_settings, setup.state.cli_folder, notes)
        case specs.GeminiApiSpec() | specs.VertexSpec():
            from geminibridge.providers.google.direct import DirectProvider

            return DirectProvider(spec, current_settings, notes)
        case specs.OpenAICompatibleSpec():
            from geminibridge.providers.openai.provider import OpenAICompatibleProvider

            return OpenAICompatibleProvider(name, spec, current_settings, notes)
        case specs.AnthropicSpec():
            from geminibridge.providers.anthropic.provider import AnthropicProvider

            return AnthropicProvider(name, spec, current_settings, notes)
        case specs.OllamaSpec():
            from geminibridge.providers.ollama.provider import OllamaProvider

            return OllamaProvider(spec, current_settings)
        case specs.AcpSpec():
            from geminibridge.providers.acp.launchers import OtherAgent
            from geminibridge.providers.acp.pool import PoolLimits
            from geminibridge.providers.acp.provider import AgentProvider

            if spec.command:
                return AgentProvider(
                    OtherAgent(name, spec, current_settings),
                    PoolLimits.from_settings(setup.settings),
                )
            return AgentProvider(
                build_signed_in_cli(spec, setup), PoolLimits.from_settings(setup.settings)
            )


def build_signed_in_cli(spec: specs.AcpSpec, setup: Setup) -> "SignedInCli":
    from geminibridge.providers.acp.gemini_cli import SignedInCli

    return SignedInCli(
        spec,
        _current_settings(setup),
        install_folder=setup.state.cli_folder,
        login_folder=setup.state.login_folder,
    )


def _current_settings(setup: Setup) -> CurrentSettings:
    return lambda: setup.snapshot


def _build_upstream(name: str, spec: specs.ProviderSpec, setup: Setup, notes: Notes) -> Upstream:
    is_cli_on_vertex = isinstance(spec, specs.CliSpec) and setup.settings.uses_vertex
    return Upstream(
        name,
        features=spec.offered_features,
        serves_catalog=spec.serves_gemini,
        build=partial(_build_provider, name, spec, setup, notes),
        usable_features=partial(usable_features, spec, _current_settings(setup)),
        native_api=GEMINI_API if isinstance(spec, _RELAYING) else "",
        published_cost=_price_list(spec),
        platform=VERTEX if is_cli_on_vertex or isinstance(spec, specs.VertexSpec) else "",
        is_local=isinstance(spec, specs.OllamaSpec),
    )


def build_router(setup: Setup, notes: Notes | None = None, *, demo: bool = False) -> Router:
    notes = notes or Notes()
    settings = setup.settings
    routes = RoutesFile() if demo else declared_routes(setup)
    declared = routes.all_providers
    direct_name, direct_spec = direct_route(routes, settings)
    declared[direct_name] = direct_spec
    naming = build_naming(settings, routes)
    router = Router(
        gemini_catalog(with_plain_ids(routes.models, naming.rules, declared)),
        {name: _build_upstream(name, spec, setup, notes) for name, spec in declared.items()},
        defaults=[settings.backend, direct_name],
        naming=naming,
        default_model=DEFAULT_MODEL,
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
