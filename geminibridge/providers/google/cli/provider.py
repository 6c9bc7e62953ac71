"""The default provider: a warm Gemini CLI, which addresses and signs what the tap then sends.

Google's address and the key are in a session's settings, and the worker's own lead nowhere. So a
CLI that ignores those settings cannot reach Google at all.

Every worker takes a self-test before it serves, which also warms it up.
"""

import asyncio
from dataclasses import replace
from pathlib import Path

from geminibridge.config.routes_file import CliSpec
from geminibridge.core import jsontext
from geminibridge.core.attempt_events import DetourTaken, Emit
from geminibridge.core.errors import KeyRefused, ModelError
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, NotReady, Provider
from geminibridge.core.records import Detour
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.pool import Launcher, Pool, PooledProvider, PoolLimits
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.base import BaseGeminiProvider, ModelCall
from geminibridge.providers.google.cli.install import Installer
from geminibridge.providers.google.cli.self_test import self_test
from geminibridge.providers.google.cli.standby import Standby
from geminibridge.providers.google.cli.worker import CliWorker, Destination
from geminibridge.providers.google.refusals import GOOGLE
from geminibridge.providers.shared import network
from geminibridge.providers.shared.error_bodies import reason_in
from geminibridge.providers.shared.network import CurrentSettings
from geminibridge.providers.shared.replies import OnChunk, read_documents

NOWHERE = "http://127.0.0.1:0"
_PAUSE_WITH_STANDBY = 600  # seconds between failed starts, for which nobody waits
_KEY_PREFIX = "GEMINIBRIDGE_KEY_"
_VERTEX_VARIABLES = (
    "GOOGLE_CLOUD_PROJECT",
    "GOOGLE_CLOUD_QUOTA_PROJECT",
    "GOOGLE_APPLICATION_CREDENTIALS",
)


class CliLauncher(Launcher):
    name = "The Gemini CLI"

    def __init__(self, access: GoogleAccess, ring: KeyRing, installer: Installer) -> None:
        self._access = access
        self._current_settings = access.current_settings
        self._ring = ring
        self._installer = installer
        self._command: list[str] = []
        self.workers: dict[Worker, CliWorker] = {}

    def is_installing(self) -> bool:
        return self._installer.is_installing

    async def prepare(self) -> None:
        self._command = await self._installer.command(self._current_settings().settings)

    def variables(self) -> dict[str, str]:
        snapshot = self._current_settings()
        variables = network.child_variables(snapshot.settings)
        keys = self._ring.keys()
        cli_signs_in = bool(keys) and not keys[0].secret
        if cli_signs_in:
            location = {"GOOGLE_CLOUD_LOCATION": self._access.location}
            return variables | location | snapshot.values(_VERTEX_VARIABLES)
        return variables | {_KEY_PREFIX + key.label: key.secret for key in keys}

    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        vertex = self._access.vertex
        cli = CliWorker(worker)
        overrides = cli.home.prepare_for(worker, "vertex-ai" if vertex else "gemini-api-key")
        overrides["GOOGLE_VERTEX_BASE_URL" if vertex else "GOOGLE_GEMINI_BASE_URL"] = NOWHERE
        if "GOOGLE_CLOUD_PROJECT" not in variables:
            overrides["GOOGLE_API_KEY" if vertex else "GEMINI_API_KEY"] = "set-by-each-request"
        # In a thread, since reading the system's certificates would hold up every request.
        trust = await asyncio.to_thread(network.node_trust, self._current_settings(), worker.folder)
        overrides |= cli.tap_variables() | trust
        await worker.spawn([*self._command, "--acp"], variables | overrides)
        await self_test(cli, vertex=vertex)
        self.workers[worker] = cli
        worker.ended.add_done_callback(lambda _: self.workers.pop(worker))


class CliProvider(BaseGeminiProvider, PooledProvider):
    def __init__(
        self,
        name: str,
        spec: CliSpec,
        current_settings: CurrentSettings,
        install_folder: Path,
        notes: Notes,
    ) -> None:
        settings = current_settings().settings
        super().__init__(notes, vertex=settings.uses_vertex)
        self._access = GoogleAccess(current_settings, settings.uses_vertex)
        self.ring = self._access.key_ring(spec.api_key_env)
        installer = Installer(install_folder)
        self._launcher = CliLauncher(self._access, self.ring, installer)
        limits = PoolLimits.from_settings(settings)
        self._standby: Standby | None = None
        if name == settings.backend and not settings.is_backend_chosen:
            self.pool = Pool(self._launcher, replace(limits, max_pause=_PAUSE_WITH_STANDBY))
            self._standby = Standby(name, self._access, self.ring, self.pool, installer)
        else:
            self.pool = Pool(self._launcher, limits)

    def detour(self) -> Detour | None:
        return self._standby.detour() if self._standby else None

    def is_optional(self) -> bool:
        """Says whether the direct route can take its place."""
        return self._standby is not None and self._standby.can_sign()

    def readiness(self) -> NotReady | None:
        return Provider.readiness(self) if self.detour() else super().readiness()

    async def close(self) -> None:
        await super().close()
        if self._standby:
            await self._standby.transport.http.close()

    async def _transport(
        self, call: ModelCall, context: AttemptContext, on_chunk: OnChunk, emit: Emit
    ) -> None:
        standby = None if context.is_provider_named else self._standby
        if standby and (detour := await standby.wait_for_route()):
            await emit(DetourTaken(detour))
            await standby.transport.send(call, context, on_chunk, emit)
        else:
            await self._send_through_cli(call, context, on_chunk, emit)

    async def _send_through_cli(
        self, call: ModelCall, context: AttemptContext, on_chunk: OnChunk, emit: Emit
    ) -> None:
        destination = self._destination(call, context)
        body = jsontext.encode_utf8(call.body)
        try:
            async with self.pool.lease() as worker:
                cli = self._launcher.workers[worker]
                async with cli.exchange(destination, call.verb, body, emit) as reply:
                    await read_documents(reply, GOOGLE, on_chunk, emit)
        except AgentError as error:
            raise _failed_before_sending(error, context.key) from None

    def _destination(self, call: ModelCall, context: AttemptContext) -> Destination:
        key = context.key
        base_url = self._access.base_url(with_key=bool(key.secret))
        credentials = {"x-goog-api-key": f"${_KEY_PREFIX}{key.label}"} if key.secret else {}
        return Destination(
            context.model,
            self._access.vertex,
            base_url,
            (*credentials.items(), *call.headers.items()),
            network.proxy_for(base_url, self._access.current_settings().settings),
        )


def _failed_before_sending(error: AgentError, key: Key) -> ModelError:
    reason = reason_in(error.message)
    if not key.secret:  # the one thing that the CLI does over the network by itself
        return KeyRefused(f"The Gemini CLI could not sign in to Google: {reason}")
    return ModelError(f"The Gemini CLI failed: {reason} Try again.", retryable=True)
