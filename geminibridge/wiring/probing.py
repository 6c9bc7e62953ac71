"""Probes upstreams, so that readiness stays true while no caller sends anything."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from geminibridge.core.caller import Caller
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, Message, Sampling, Text
from geminibridge.core.errors import BridgeError, InvalidKey
from geminibridge.core.events import new_id
from geminibridge.core.learned import Scope
from geminibridge.core.provider import Upstream
from geminibridge.core.requests import ListModels
from geminibridge.engine.engine import Engine
from geminibridge.policy.targets import Target

FETCH_SECONDS = 60
_THE_BRIDGE = Caller(request_id="", dialect="bridge", client="bridge")
# No client can have its name.
_THE_PROBE = Caller("", "bridge", "(probe)", client_id="(probe)", is_probe=True)


async def list_models(engine: Engine, upstream: Upstream) -> dict[str, ModelFacts]:
    """Fetches every page of an upstream's models."""
    models: dict[str, ModelFacts] = {}
    call: ListModels | None = ListModels()
    while call:
        call = replace(call, timeout=FETCH_SECONDS)
        page = await engine.call(call, Target.of(upstream), _THE_BRIDGE)
        models |= page.models
        call = page.next_page
    return models


async def probe_by_listing(engine: Engine, upstream: Upstream) -> None:
    """Asks an upstream for its models, which is free, to learn whether it is there."""
    # The Gemini CLI lists none, but the direct route has its address.
    is_cli = upstream.native_api and not upstream.is_direct
    lister = engine.router.direct if is_cli else upstream
    try:
        await list_models(engine, lister)
    except BridgeError as error:
        # Vertex lists its models for no key at all, so only a typed reason shows a bad one.
        if isinstance(error, InvalidKey):
            for key in lister.provider.ring.keys():  # noqa: SIM118
                upstream.provider.ring.note_failure(key, Scope(), error)
        engine.health.record_listing(upstream, error)
    else:
        engine.health.record_listing(upstream, None)


async def probe_by_generating(engine: Engine, target: Target) -> None:
    """Asks for one token. The engine books it, and learns from it, as from any generation."""
    smallest = Conversation(
        target.model,
        (Message("user", (Text("Hi"),)),),
        Sampling(max_tokens=1, cap_includes_reasoning=True),
    )
    caller = replace(_THE_PROBE, request_id=new_id("probe_"))
    with suppress(BridgeError):
        await engine.run(smallest, target, caller)


async def watch_upstreams(engine: Engine, *, when_idle: bool) -> None:
    while True:
        for target in engine.health.due_for_generation():
            await probe_by_generating(engine, target)
        for upstream in engine.health.due_for_listing(when_idle=when_idle):
            await probe_by_listing(engine, upstream)
        await asyncio.sleep(1)
