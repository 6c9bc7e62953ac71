"""Runs the watcher and the notifier beside a bridge."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from geminibridge.config.setup import Setup
from geminibridge.core.background import start_supervised
from geminibridge.core.notes import Notes
from geminibridge.engine.engine import Engine
from geminibridge.notifications.delivery import Notifier
from geminibridge.notifications.watcher import Watcher

_SECONDS_AT_A_STOP = 5


@asynccontextmanager
async def notifying(setup: Setup, engine: Engine, notes: Notes) -> AsyncIterator[None]:
    """A launch that has spent its cap ends its bridge at once, so a stop tells what is left."""
    notifier = Notifier(setup)
    watcher = Watcher(engine, notes, notifier.add)
    engine.observers.append(watcher.on_generation_end)
    engine.budget.on_refusal = watcher.check_spending
    watching = start_supervised("watcher", watcher.follow)
    delivering = start_supervised("notifier", notifier.follow)
    try:
        yield
    finally:
        watching.cancel()
        with suppress(TimeoutError):
            async with asyncio.timeout(_SECONDS_AT_A_STOP):
                await watcher.check()
                await notifier.finish()
        delivering.cancel()
