"""The default provider: a warm Gemini CLI, signed in with a key or with Vertex."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from geminibridge.config.environment import NETWORK_VARIABLES
from geminibridge.config.routes_file import CliSpec
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Conversation
from geminibridge.core.events import Event
from geminibridge.core.provider import Attempt, NotReady
from geminibridge.providers.acp.pool import Pool, PooledProvider, PoolLimits, Recipe
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.gemini.access import GoogleAccess
from geminibridge.providers.gemini.request import GeminiRequest
from geminibridge.providers.gemini_cli.exchange import NOWHERE, CliWorker, Destination
from geminibridge.providers.gemini_cli.install import cli_command
from geminibridge.providers.gemini_cli.selftest import self_test
from geminibridge.providers.keys import Key, KeyRing
from geminibridge.providers.tool_calls import CallMemory

_KEY_PREFIX = "GEMINIBRIDGE_KEY_"
_VERTEX_VARIABLES = (
    "GOOGLE_CLOUD_PROJECT",
    "GOOGLE_CLOUD_QUOTA_PROJECT",
    "GOOGLE_APPLICATION_CREDENTIALS",
)


class CliRecipe(Recipe):
    name = "The Gemini CLI"

    def __init__(self, access: GoogleAccess, ring: KeyRing, setup: Setup) -> None:
        self._access = access
        self._ring = ring
        self._setup = setup
        self._command: list[str] = []
        self.workers: dict[Worker, CliWorker] = {}

    async def prepare(self) -> None:
        self._command = await cli_command(self._setup)

    def variables(self) -> dict[str, str]:
        environment, keys = self._access.environment, self._ring.keys()
        variables = environment.values(NETWORK_VARIABLES)
        if keys and not keys[0].secret:
            location = {"GOOGLE_CLOUD_LOCATION": self._access.location}
            return variables | location | environment.values(_VERTEX_VARIABLES)
        return variables | {_KEY_PREFIX + key.label: key.secret for key in keys}

    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        cli, vertex = CliWorker(worker), self._access.vertex
        own = cli.home.house(worker, "vertex-ai" if vertex else "gemini-api-key")
        own["GOOGLE_VERTEX_BASE_URL" if vertex else "GOOGLE_GEMINI_BASE_URL"] = NOWHERE
        if "GOOGLE_CLOUD_PROJECT" not in variables:
            own["GOOGLE_API_KEY" if vertex else "GEMINI_API_KEY"] = "set-by-each-request"
        own["NO_PROXY"] = ",".join(filter(None, [variables.get("NO_PROXY"), "127.0.0.1"]))
        options = ["--acp", "--record-responses", str(cli.recording.path)]
        await worker.spawn([*self._command, *options], variables | own)
        await self_test(worker, cli, vertex=vertex)
        self.workers[worker] = cli
        worker.ended.add_done_callback(lambda _: self.workers.pop(worker))


class CliProvider(PooledProvider):
    def __init__(self, spec: CliSpec, setup: Setup) -> None:
        settings, environment = setup.settings, setup.environment
        self._access = GoogleAccess(environment, environment.uses_vertex)
        self._may_store = self._access.vertex or settings.gemini_store_requests
        self._ring = self._access.key_ring(spec.api_key_env)
        self._recipe = CliRecipe(self._access, self._ring, setup)
        self._memory = CallMemory()
        self.pool = Pool(self._recipe, PoolLimits.of(settings))

    def readiness(self) -> NotReady | None:
        return self._ring.readiness() or self.pool.readiness()

    def generate(self, conversation: Conversation, attempt: Attempt) -> AsyncGenerator[Event, None]:
        async def call(key: Key) -> AsyncGenerator[Event, None]:
            request = GeminiRequest(conversation, attempt, self._memory)
            destination = Destination(
                attempt.model,
                self._access.vertex,
                self._may_store,
                self._access.base_url(with_key=bool(key.secret)),
                {"x-goog-api-key": f"${_KEY_PREFIX}{key.label}"} if key.secret else {},
            )
            async with (
                self.pool.lease() as worker,
                aclosing(self._recipe.workers[worker].exchange(request, destination)) as events,
            ):
                async for event in events:
                    yield event

        return self._ring.stream(attempt, call)
