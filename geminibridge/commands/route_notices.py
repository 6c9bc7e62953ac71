"""Tells whoever has started a bridge that the CLI is being installed, and which route answers."""

import asyncio

from geminibridge.commands.output import say, showing_progress
from geminibridge.core.provider import Provider, StartPhase

INSTALLING = "Installing the Gemini CLI, once only."
_POLL_SECONDS = 0.1


async def tell_of_start(provider: Provider) -> None:
    """Follows a provider's first start, and says whenever the route that answers changes."""
    progress = asyncio.create_task(wait_for_install(provider))
    told = None
    try:
        while True:
            detour = provider.detour()
            if detour and detour != told:
                say(detour.describe())
            elif told and not detour:
                say("The Gemini CLI answers from now on.")
            told = detour
            if not provider.start_phase():
                return
            await asyncio.sleep(_POLL_SECONDS)
    finally:
        progress.cancel()


async def wait_for_install(provider: Provider) -> None:
    """Shows progress for as long as a provider that has been started installs its program."""
    await _wait_while(provider, "checking")
    if provider.start_phase() == "installing":
        with showing_progress(INSTALLING):
            await _wait_while(provider, "installing")


async def _wait_while(provider: Provider, phase: StartPhase) -> None:
    while provider.start_phase() == phase:
        await asyncio.sleep(_POLL_SECONDS)
