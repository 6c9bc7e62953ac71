"""From the user's settings to an engine with its providers and aliases."""

from functools import partial

from geminibridge.config import routes_file as specs
from geminibridge.config.environment import UPSTREAM_VARIABLES, Environment
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.setup import Setup
from geminibridge.core.budget import Budget
from geminibridge.core.engine import Engine, Limits
from geminibridge.core.errors import SetupError
from geminibridge.core.history import HistoryLimits
from geminibridge.core.ledger import Ledger
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.queue import SlotQueue
from geminibridge.core.records import Caps
from geminibridge.core.routing import Alias, Router
from geminibridge.providers.google.access import direct_route, has_credentials
from geminibridge.providers.google.catalog import gemini_catalog, with_plain_ids
from geminibridge.providers.google.names import GeminiNames
from geminibridge.providers.google.options import GEMINI_API
from geminibridge.providers.prices.published import GOOGLE, PublishedPrices
from geminibridge.providers.shared import network
from geminibridge.wiring.discovery import Discovery

_RELAYING = (specs.CliSpec, specs.GeminiApiSpec, specs.VertexSpec)
_A_DAY = 24 * 3600.0
_PRO_NAMES = ("gpt-4", "gpt-4-turbo", "gpt-4-turbo-preview", "gpt-4o")
_FLASH_NAMES = ("gpt-3.5-turbo", "gpt-3.5-turbo-16k", "gpt-4o-mini", "gemini")


def build_engine(setup: Setup, ledger: Ledger | None = None, *, demo: bool = False) -> Engine:
    settings = setup.settings
    window = settings.max_history_messages
    # Whoever turns the window off wants long chats, so the default limit on messages goes with it.
    is_limited = window or "max_messages" in settings.model_fields_set
    history = HistoryLimits(
        window, settings.max_messages if is_limited else None, settings.max_message_chars
    )
    caps = Caps(settings.daily_budget_usd, settings.monthly_budget_usd)
    return Engine(
        _router(setup, RoutesFile() if demo else _declared(setup)),
        SlotQueue(settings.max_concurrent_requests, settings.queue_timeout),
        Limits(
            history,
            settings.gemini_cli_timeout,
            settings.request_timeout,
            settings.web_search,
            settings.upstream_wait,
            "GEMINI_CLI_TIMEOUT",
        ),
        Budget(caps, ledger or Ledger()),
        partial(_check_live_settings, setup.environment),
    )


def _declared(setup: Setup) -> RoutesFile:
    routes = setup.routes()
    if not (url := setup.settings.ollama_url):
        return routes
    if "ollama" in routes.providers:
        raise setup.environment.mistake("OLLAMA_URL", "clashes with providers.ollama. Keep one")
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


def _check_live_settings(environment: Environment) -> None:
    """Raises if a credential or network setting has a mistake.

    These are read again for each request, so they can go wrong after the start.
    """
    environment.values(UPSTREAM_VARIABLES)
    network.child_variables(environment)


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

            return OpenAICompatibleProvider(name, spec, setup.environment)
        case specs.AnthropicSpec():
            from geminibridge.providers.anthropic import AnthropicProvider

            return AnthropicProvider(name, spec, setup.environment)
        case specs.OllamaSpec():
            from geminibridge.providers.ollama.provider import OllamaProvider

            return OllamaProvider(spec, setup.environment)
        case specs.AcpSpec():
            from geminibridge.providers.acp.provider import AgentProvider

            return AgentProvider(name, spec, setup)


def _router(setup: Setup, routes: RoutesFile) -> Router:
    settings, environment = setup.settings, setup.environment
    declared = routes.all_providers
    backends = [name for name, spec in declared.items() if spec.serves_gemini]
    if settings.backend not in backends:
        raise environment.mistake(
            "BACKEND",
            f"must be one of {', '.join(backends)}. "
            "For another provider, declare a catch-all alias",
        )
    direct, declared[direct] = direct_route(routes, settings.backend, environment)
    aliases = {name: Alias((settings.pro_model,)) for name in _PRO_NAMES}
    aliases |= {name: Alias((settings.flash_model,)) for name in _FLASH_NAMES}
    if settings.web_search and "search" in declared[settings.backend].offered:
        aliases["gemini:search"] = Alias((settings.flash_model,), searches=True)
    aliases |= _aliases(routes, aliases)
    names = GeminiNames(
        settings.pro_model,
        settings.flash_model,
        task_models={
            "pictures": (settings.image_model,),
            "speech": (settings.speech_model,),
            "transcription": (settings.transcription_model, settings.flash_model),
        },
    )
    fallbacks = [
        aliases[name].targets[0] if name in aliases else name for name in settings.fallback_models
    ]
    router = Router(
        gemini_catalog(with_plain_ids(routes.models, names, declared)),
        {
            name: Upstream(
                name,
                spec.offered,
                spec.serves_gemini,
                partial(_provider, name, spec, setup),
                partial(has_credentials, spec, environment),
                GEMINI_API if isinstance(spec, _RELAYING) else "",
            )
            for name, spec in declared.items()
        },
        defaults=[settings.backend, direct],
        aliases=aliases,
        default_model="gemini",
        fallbacks=fallbacks,
        names=names,
        prices=PublishedPrices(_billing_addresses(declared)).of,
    )
    if mistake := _mistake(routes, aliases, router):
        raise SetupError(f"{setup.routes_path}: {mistake}.")
    if not all(map(router.target, fallbacks)):
        raise environment.mistake(
            "FALLBACK_MODELS", "must list Gemini ids, aliases or provider/model names"
        )
    return router


def _billing_addresses(declared: dict[str, specs.ProviderSpec]) -> dict[str, str]:
    """Returns, for each provider, the address that says whose published prices apply."""
    return {name: GOOGLE for name, spec in declared.items() if spec.serves_gemini} | {
        name: spec.base_url
        for name, spec in declared.items()
        if isinstance(spec, specs.OpenAICompatibleSpec | specs.AnthropicSpec)
    }


def _aliases(routes: RoutesFile, built_in: dict[str, Alias]) -> dict[str, Alias]:
    """Returns the user's aliases.

    A fallback may name another alias, and then means that alias's own first choice.
    """
    first = {name: alias.targets[0] for name, alias in built_in.items()}
    first |= {_bare(name): spec.target for name, spec in routes.aliases.items()}
    return {
        name: Alias(
            (spec.target, *(first.get(_bare(each), each) for each in spec.fallback)),
            spec,
            spec.catch_all,
        )
        for name, spec in routes.aliases.items()
    }


def _bare(name: str) -> str:
    return name.removesuffix(":latest")


def _mistake(routes: RoutesFile, aliases: dict[str, Alias], router: Router) -> str | None:
    providers = ", ".join(router.upstreams)
    for name, spec in routes.aliases.items():
        first, *fallbacks = aliases[name].targets
        if spec.provider and spec.provider not in router.upstreams:
            return f"aliases.{name}.provider must be one of {providers}"
        if not router.target(first):
            return f"aliases.{name}.model must be a Gemini id, or come with a provider that has it"
        if not all(map(router.target, fallbacks)):
            return f"aliases.{name}.fallback must list aliases, Gemini ids or provider/model names"
    catching = [name for name, spec in routes.aliases.items() if spec.catch_all]
    if len(catching) > 1:
        return f"aliases.{catching[1]}.catch_all is set on {catching[0]} too. Keep one"
    return None
