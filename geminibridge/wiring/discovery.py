"""Keeps the router's model list current, in the background. No request ever waits for it."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.engine import Engine
from geminibridge.core.errors import BridgeError
from geminibridge.core.jobs import Call
from geminibridge.core.keys import EVERY_MODEL
from geminibridge.core.log import log
from geminibridge.core.provider import Upstream
from geminibridge.core.records import Caller
from geminibridge.core.routing import Router, Target
from geminibridge.system.files import write_private

_CHECK_SECONDS = 2
_FETCH_SECONDS = 60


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
