"""The default provider: a warm Gemini CLI, signed in with a key or with Vertex.

Every worker takes a self-test before it serves, which also warms it up.
"""

import asyncio
from contextlib import suppress

from aiohttp import web

from geminibridge.config.routes_file import CliSpec
from geminibridge.config.setup import Setup
from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import KeyRefused, ModelError, SetupError, Unreachable
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.records import Attempt
from geminibridge.demo import serving
from geminibridge.providers.acp.pool import Launcher, Pool, PooledProvider, PoolLimits
from geminibridge.providers.acp.worker import AgentError, Worker
from geminibridge.providers.google.access import GoogleAccess
from geminibridge.providers.google.cli.exchange import NOWHERE, CliWorker, Destination, NotSent
from geminibridge.providers.google.cli.install import VERSION, cli_command
from geminibridge.providers.google.exchange import Gemini
from geminibridge.providers.shared import network
from geminibridge.providers.shared.refusals import reason_in
from geminibridge.providers.shared.replies import Take, read_documents, whole_body

_MODEL = "gemini-3.5-flash"  # one that the CLI likes to rename
_BODY = '{"contents":[{"parts":[{"text":"/init @notes.txt $HOME é"}]}]}'.encode()
_REPLY = b'data: {"candidates":[{"content":{"parts":[%b]},"finishReason":"STOP"}]}\r\n\r\n'
_TEXT = _REPLY % b'{"text":"ok"}'
_CALL = _REPLY % b'{"functionCall":{"name":"read_file","args":{"line":1234567890123456789}}}'
# With both set, the CLI adds no real credential.
_HEADERS = (("x-goog-api-key", "self-test"), ("authorization", "self-test"))
_KEY_PREFIX = "GEMINIBRIDGE_KEY_"
_VERTEX_VARIABLES = (
    "GOOGLE_CLOUD_PROJECT",
    "GOOGLE_CLOUD_QUOTA_PROJECT",
    "GOOGLE_APPLICATION_CREDENTIALS",
)


async def self_test(cli: CliWorker, *, vertex: bool) -> None:
    received: list[tuple[web.BaseRequest, bytes]] = []

    async def respond(request: web.BaseRequest) -> web.Response:
        received.append((request, raw := await request.read()))
        return web.Response(body=_CALL if raw == _BODY else _TEXT, content_type="text/event-stream")

    passed_on = None
    async with serving(respond) as url:
        with suppress(NotSent, Unreachable):
            destination = Destination(_MODEL, vertex, url, _HEADERS)
            async with cli.exchange(destination, _BODY) as reply:
                passed_on = await whole_body(reply)

    if not received:
        problem = "it did not send the request where it was told to"
    elif passed_on is None:
        problem = "its request did not pass through the bridge's tap"
    elif len(received) > 1:
        problem = "it called the upstream more than once"
    elif f"/models/{_MODEL}:streamGenerateContent" not in received[0][0].path:
        problem = "it changed the model"
    elif received[0][0].headers.get("x-goog-api-key") != "self-test":
        problem = "it did not use the key that it was given"
    elif (received[0][1], passed_on) != (_BODY, _CALL):
        problem = "it changed the request or the reply"
    else:
        return
    raise SetupError(
        f"The Gemini CLI failed its self-test: {problem}. Use version {VERSION} (remove "
        "GEMINI_CLI_PATH), look for a machine-wide CLI settings file, or set BACKEND=gemini-api."
    )


class CliLauncher(Launcher):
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
        variables, keys = network.child_variables(self._setup.settings), self._ring.keys()
        if keys and not keys[0].secret:
            location = {"GOOGLE_CLOUD_LOCATION": self._access.location}
            return variables | location | self._setup.snapshot.values(_VERTEX_VARIABLES)
        return variables | {_KEY_PREFIX + key.label: key.secret for key in keys}

    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        cli, vertex = CliWorker(worker), self._access.vertex
        own = cli.home.prepare_for(worker, "vertex-ai" if vertex else "gemini-api-key")
        own["GOOGLE_VERTEX_BASE_URL" if vertex else "GOOGLE_GEMINI_BASE_URL"] = NOWHERE
        if "GOOGLE_CLOUD_PROJECT" not in variables:
            own["GOOGLE_API_KEY" if vertex else "GEMINI_API_KEY"] = "set-by-each-request"
        # In a thread, since reading the system's certificates would hold up every request.
        trust = await asyncio.to_thread(network.node_trust, self._setup.snapshot, worker.folder)
        own |= cli.tap_variables() | trust
        await worker.spawn([*self._command, "--acp"], variables | own)
        await self_test(cli, vertex=vertex)
        self.workers[worker] = cli
        worker.ended.add_done_callback(lambda _: self.workers.pop(worker))


class CliProvider(Gemini, PooledProvider):
    def __init__(self, spec: CliSpec, setup: Setup) -> None:
        settings = setup.settings
        self._access = GoogleAccess(setup, settings.uses_vertex)
        self.ring = self._access.key_ring(spec.api_key_env)
        self._launcher = CliLauncher(self._access, self.ring, setup)
        super().__init__(settings, vertex=self._access.vertex)
        self.pool = Pool(self._launcher, PoolLimits.of(settings))

    async def _transport(
        self, attempt: Attempt, verb: str, body: Json, headers: dict[str, str], take: Take
    ) -> None:
        access, key = self._access, attempt.key
        base_url = access.base_url(with_key=bool(key.secret))
        signed = {"x-goog-api-key": f"${_KEY_PREFIX}{key.label}"} if key.secret else {}
        destination = Destination(
            attempt.model,
            access.vertex,
            base_url,
            tuple((signed | headers).items()),
            network.proxy_for(base_url, access.setup.settings),
        )
        encoded = jsontext.encode_utf8(body)
        try:
            async with (
                self.pool.lease() as worker,
                self._launcher.workers[worker].exchange(
                    destination, encoded, attempt, verb
                ) as reply,
            ):
                await read_documents(reply, "Google", take)
        except AgentError as error:
            raise _failed_before_sending(error, key) from None


def _failed_before_sending(error: AgentError, key: Key) -> ModelError:
    reason = reason_in(error.message)
    if not key.secret:  # the one thing that the CLI does over the network by itself
        return KeyRefused(f"The Gemini CLI could not sign in to Google: {reason}")
    return ModelError(f"The Gemini CLI failed: {reason} Try again.", retryable=True)
