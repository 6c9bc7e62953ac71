"""`doctor`'s checks of models, credentials and agents. None of them is billed."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress

from geminibridge.commands.doctor_finding import Finding, fix, ok
from geminibridge.commands.route_notices import wait_for_install
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.provider import Upstream
from geminibridge.engine.engine import Engine
from geminibridge.policy.routing import Router
from geminibridge.providers.acp.pool import PooledProvider
from geminibridge.providers.google.cli import install
from geminibridge.providers.google.cli.provider import CliProvider
from geminibridge.server.monitoring import describe_detour, readiness
from geminibridge.wiring.probing import list_models, probe_by_listing

_OLLAMA_TIMEOUT_SECONDS = 20


def check_for_retired_models(router: Router) -> Iterator[Finding]:
    names_by_model: dict[str, list[str]] = {}
    for route in router.listed():
        for target in route.targets:
            if target.facts.retired:
                names_by_model.setdefault(target.model, []).append(route.name)
    advice = "Name a current one in PRO_MODEL, FLASH_MODEL or geminibridge.toml."
    for model, names in names_by_model.items():
        yield fix(
            "Models", f"{model} is retired, and is the target of {', '.join(names)}. {advice}"
        )
    if not names_by_model:
        yield ok("Models", "no name points at a retired model")


async def check_upstreams(
    setup: Setup, engine: Engine, bridge_status: Json | None
) -> AsyncIterator[Finding]:
    """Checks each upstream that serves chat. What a running bridge knows is not asked again."""
    for upstream in engine.router.chat_upstreams():
        yield await _check_credentials(engine, upstream, bridge_status)
        provider = upstream.provider
        if isinstance(provider, PooledProvider) and upstream.serves_catalog:
            async for finding in _check_gemini_cli(provider, setup):
                yield finding
        elif isinstance(provider, PooledProvider):
            yield await _check_agent(provider, upstream.name)
    # With no bridge running, these are the answers that one would give.
    detour = bridge_status["detour"] if bridge_status else describe_detour(engine)
    if detour:
        yield ok("Route", detour["message"])
    yield _check_readiness(bridge_status or readiness(engine))
    if url := setup.settings.ollama_url:
        yield await _check_ollama(engine, url)


def _check_readiness(state: Json) -> Finding:
    if state["ready"] or state["reason"] == "starting":
        return ok("Ready", "yes")
    return fix("Ready", f"no ({state['reason']}). {state['message']}")


async def _check_credentials(
    engine: Engine, upstream: Upstream, bridge_status: Json | None
) -> Finding:
    topic = f"Credentials ({upstream.name})"
    ring = upstream.provider.ring
    problem = upstream.provider.readiness()
    if problem and problem.reason == "no_credentials":
        return fix(topic, problem.advice)
    if bridge_status:
        refused_rows = [row for row in bridge_status["keys"] if row["state"] == "refused"]
        advice_by_label = {row["key"]: row.get("advice", "") for row in refused_rows}
    else:
        await probe_by_listing(engine, upstream)
        refused_keys = [key for key in ring.keys() if ring.is_refused(key)]  # noqa: SIM118
        advice_by_label = {key.label: ring.advice_for(key) for key in refused_keys}
    labels = [key.label for key in ring.keys() if key.label in advice_by_label]  # noqa: SIM118
    if labels:
        return fix(topic, f"the upstream refused {', '.join(labels)}. {advice_by_label[labels[0]]}")
    return ok(topic, "found")


async def _check_gemini_cli(provider: PooledProvider, setup: Setup) -> AsyncIterator[Finding]:
    with suppress(BridgeError):  # the start below then says the same
        _, node_version = await install.find_node()
        yield ok("Node", node_version)
    try:
        await _start_worker(provider)
    except BridgeError as error:
        # With the direct route in its place, only a CLI that the user has named must be mended.
        is_optional = isinstance(provider, CliProvider) and provider.is_optional()
        if is_optional and not setup.settings.gemini_cli_path:
            yield ok("Gemini CLI", f"not in use. {_without_pointer_to_doctor(error)}")
        else:
            yield _failed_start("Gemini CLI", error)
        return
    script = install.find_cli(setup.settings.gemini_cli_path, setup.state.cli_folder)
    version = install.version_of(script) if script else None
    text = f"{version or 'an unknown version'} at {script}"
    if isinstance(provider, CliProvider):
        text += " passed its self-test"
    yield ok("Gemini CLI", text)


async def _check_agent(provider: PooledProvider, name: str) -> Finding:
    topic = f"Agent ({name})"
    try:
        await _start_worker(provider)
    except BridgeError as error:
        return _failed_start(topic, error)
    return ok(topic, "starts")


async def _start_worker(provider: PooledProvider) -> None:
    provider.start()
    await wait_for_install(provider)
    async with provider.pool.lease():
        pass


def _failed_start(topic: str, error: BridgeError) -> Finding:
    return fix(topic, _without_pointer_to_doctor(error))


def _without_pointer_to_doctor(error: BridgeError) -> str:
    return str(error).removesuffix(" Run `geminibridge doctor`.")


async def _check_ollama(engine: Engine, url: str) -> Finding:
    try:
        async with asyncio.timeout(_OLLAMA_TIMEOUT_SECONDS):
            models = await list_models(engine, engine.router.upstreams["ollama"])
    except (BridgeError, TimeoutError):
        _, _, address = url.partition("://")
        return fix("Ollama", f"none answers at {url}. Start it with OLLAMA_HOST={address}.")
    return ok("Ollama", f"{len(models)} models at {url}")
