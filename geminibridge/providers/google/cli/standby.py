"""The direct route, which stands in while the CLI cannot serve and the user has chosen no BACKEND.

Only the transport changes. The keys, the address, the body and all that has been learned are the
same, so a conversation goes on unharmed when the CLI stops serving, and when it serves again.
"""

import asyncio
from contextlib import suppress

from geminibridge.core.errors import BridgeError
from geminibridge.core.keys import KeyRing
from geminibridge.core.records import Detour
from geminibridge.providers.acp.pool import Pool
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.cli.install import Installer
from geminibridge.providers.google.direct_transport import DirectTransport

PATIENCE_SECONDS = 20  # for the CLI to be installed and started
_POLL_SECONDS = 0.25


class Standby:
    def __init__(
        self, name: str, access: GoogleAccess, ring: KeyRing, pool: Pool, installer: Installer
    ) -> None:
        self._name = name
        self._access = access
        self._ring = ring
        self._pool = pool
        self._installer = installer
        self.transport = DirectTransport(access)

    def detour(self) -> Detour | None:
        """Says why the direct route would answer just now, if it would."""
        if self._pool.has_worker or not (cause := self._why_not_the_cli()) or not self.can_sign():
            return None
        failure = self._pool.failure
        direct_name = "vertex" if self._access.vertex else "gemini-api"
        advice = failure.reason if failure else ""
        return Detour(self._name, direct_name, cause, advice)

    async def wait_for_route(self) -> Detour | None:
        """Waits until one of the routes can serve. It returns None for the CLI."""
        while not self._pool.has_worker and self.can_sign():
            if detour := self.detour():
                return detour
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._pool.wait_for_start()
        return None

    def _why_not_the_cli(self) -> str | None:
        if failure := self._pool.failure:
            return failure.cause
        is_slow = self._pool.seconds_starting > PATIENCE_SECONDS
        # Only the first try at an install is waited for.
        if self._installer.is_installing and (is_slow or self._installer.was_tried_before):
            return "the Gemini CLI is still being installed"
        return "the Gemini CLI is taking too long to start" if is_slow else None

    def can_sign(self) -> bool:
        """Says whether the direct route can use whatever credentials the CLI could."""
        with suppress(BridgeError):
            return all(map(self.transport.can_sign_with, self._ring.keys()))
        return True
