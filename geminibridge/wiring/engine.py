"""From the user's settings to an engine, whose model lists are kept current in the background."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.config import routes_file as specs
from geminibridge.config.routes_file import RoutesFile
from geminibridge.config.setup import Setup
from geminibridge.config.sources import Snapshot
from geminibridge.core.budget import Budget, Ledger
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.engine import Engine
from geminibridge.core.errors import BridgeError, SetupError
from geminibridge.core.events import Usage
from geminibridge.core.jobs import Call, Limits
from geminibridge.core.keys import EVERY_MODEL
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.queue import SlotQueue
from geminibridge.core.records import Caller, Caps
from geminibridge.core.routing import Alias, Naming, Router, Target
from geminibridge.core.trace import log
from geminibridge.dialects.gemini.storage import Storage
from geminibridge.providers.google.access import direct_route, usable_features
from geminibridge.providers.google.catalog import gemini_catalog, with_plain_ids
from geminibridge.providers.prices import GOOGLE, published_cost
from geminibridge.settings import Settings
from geminibridge.state.ownership import OwnershipFile
from geminibridge.system.files import write_private
from geminibridge.vendors import DEFAULT_MODEL, FREE_MODELS, GEMINI_API, GeminiNames

_CHECK_SECONDS = 2
_FETCH_SECONDS = 60
_PRO_NAMES = ("gpt-4", "gpt-4-turbo", "gpt-4-turbo-preview", "gpt-4o")
_FLASH_NAMES = ("gpt-3.5-turbo", "gpt-3.5-turbo-16k", "gpt-4o-mini", DEFAULT_MODEL)
_RELAYING = (specs.CliSpec, specs.GeminiApiSpec, specs.VertexSpec)
_A_DAY = 24 * 3600.0


class _Listing(BaseModel):
    fetched: float
    models: dict[str, ModelFacts]


class _Cache(BaseModel):
    version: Literal[1]
    providers: dict[str, _Listing]


async def list_models(engine: Engine, upstream: Upstream) -> dict[str, ModelFacts]:
    call = Call(
        Target.of(upstream),
        lambda provider, attempt: provider.list_models(attempt),
        seconds=_FETCH_SECONDS,
    )
    return await engine.ask(call, Caller("", "bridge", "bridge"))


async def look_at(engine: Engine, upstream: Upstream) -> None:
    """Asks an upstream for its models, which is free, to learn whether it is there."""
    # The Gemini CLI lists none, but the direct route has its address.
    is_cli = upstream.native_api and "embedding" not in upstream.features
    asked, failure = engine.router.direct if is_cli else upstream, None
    try:
        await list_models(engine, asked)
    except BridgeError as error:
        failure = error
        # Vertex lists its models for no key at all, so only a typed reason shows a bad one.
        for key in asked.provider.ring.keys() if "API_KEY_INVALID" in error.upstream_body else ():
            upstream.provider.ring.note_failure(key, EVERY_MODEL, error)
    engine.health.note_look(upstream, failure)


async def watch_upstreams(engine: Engine, *, when_idle: bool) -> None:
    """Keeps the readiness true while no caller does."""
    while True:
        for upstream in engine.health.due_for_a_look(when_idle=when_idle):
            await look_at(engine, upstream)
        await asyncio.sleep(1)


class Discovery:
    """Fetches the providers' model lists.

    `intervals` has the providers to ask, and for how many seconds each one's answer holds.
    """

    def __init__(self, router: Router, intervals: dict[str, float], path: Path) -> None:
        self._router = router
        self._intervals = intervals
        self._path = path
        self._cache = _Cache(version=1, providers={})
        with suppress(OSError, ValidationError):  # it is only a cache
            self._cache = _Cache.model_validate_json(path.read_bytes())
        for name, listing in self._cache.providers.items():
            if name in intervals:
                router.learn(name, listing.models)

    async def run(self, engine: Engine) -> None:
        upstreams = (self._router.upstreams[name] for name in self._intervals)
        await asyncio.gather(*(self._follow(engine, each) for each in upstreams))

    async def _follow(self, engine: Engine, upstream: Upstream) -> None:
        interval, pause = self._intervals[upstream.name], _CHECK_SECONDS
        while True:
            listing = self._cache.providers.get(upstream.name)
            is_fresh = listing is not None and 0 <= time.time() - listing.fetched < interval
            if is_fresh or not upstream.usable_features() or await self._refresh(engine, upstream):
                pause = _CHECK_SECONDS
            else:
                pause = min(pause * 8, int(interval))
            await asyncio.sleep(pause)

    async def _refresh(self, engine: Engine, upstream: Upstream) -> bool:
        try:
            models = await list_models(engine, upstream)
        except BridgeError as error:
            log.debug("model_list_not_fetched", provider=upstream.name, cause=error.cause)
            return False
        earlier = self._cache.providers.get(upstream.name)
        self._cache.providers[upstream.name] = _Listing(fetched=time.time(), models=models)
        has_changed = earlier is None or earlier.models != models
        if has_changed:
            self._router.learn(upstream.name, models)
        if has_changed or self._intervals[upstream.name] > _FETCH_SECONDS:
            with suppress(OSError):
                write_private(self._path, self._cache.model_dump_json(exclude_unset=True))
        return True


def build_naming(settings: Settings, routes: RoutesFile) -> Naming:
    aliases = {name: Alias((settings.pro_model,), steps_down=True) for name in _PRO_NAMES}
    aliases |= {name: Alias((settings.flash_model,), steps_down=True) for name in _FLASH_NAMES}
    backend = routes.all_providers[settings.backend]
    if settings.web_search and "search" in backend.offered:
        aliases["gemini:search"] = Alias((settings.flash_model,), searches=True)
    aliases |= _aliases(routes, aliases)
    names = GeminiNames(
        settings.pro_model,
        settings.flash_model,
        task_models={
            "pictures": (settings.image_model,),
            "speech": (settings.speech_model,),
            "transcription": (settings.transcription_model, settings.flash_model),
            "completion": (settings.flash_model,),  # for a translation
        },
    )
    if [name.lower() for name in settings.fallback_models] == ["none"]:
        return Naming(aliases, names)
    fallbacks = [
        aliases[name].targets[0] if name in aliases else name for name in settings.fallback_models
    ]
    return Naming(aliases, names, fallbacks, FREE_MODELS)


def check_fallbacks(snapshot: Snapshot, naming: Naming, router: Router) -> None:
    if not all(map(router.target, naming.fallbacks)):
        raise snapshot.mistake(
            "FALLBACK_MODELS", "must list Gemini ids, aliases or provider/model names, or be none"
        )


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


def mistake_in_aliases(routes: RoutesFile, aliases: dict[str, Alias], router: Router) -> str | None:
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


def build_engine(setup: Setup, ledger: Ledger | None = None, *, demo: bool = False) -> Engine:
    settings = setup.settings
    router = build_router(setup, demo=demo)
    return Engine(
        router,
        SlotQueue(settings.max_concurrent_requests, settings.queue_timeout),
        _limits(settings),
        Budget(_caps(settings), ledger or Ledger()),
        Storage(router.direct, OwnershipFile(setup.state.ownership_file)),
    )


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
    """Chooses whose model lists to follow."""
    intervals = {router.direct.name: _A_DAY} if setup.settings.discover_models else {}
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
            from geminibridge.providers.ollama import OllamaProvider

            return OllamaProvider(spec, setup)
        case specs.AcpSpec():
            from geminibridge.providers.acp.provider import AgentProvider

            return AgentProvider(name, spec, setup)


def build_router(setup: Setup, *, demo: bool = False) -> Router:
    settings, routes = setup.settings, RoutesFile() if demo else _declared(setup)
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
                partial(usable_features, spec, setup),
                GEMINI_API if isinstance(spec, _RELAYING) else "",
                _price_list(spec),
            )
            for name, spec in declared.items()
        },
        defaults=[settings.backend, direct],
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
