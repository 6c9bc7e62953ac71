"""The test that every worker takes before it serves. It also warms the worker up."""

from contextlib import suppress

from aiohttp import web

from geminibridge.core.attempt_events import discard
from geminibridge.core.errors import CannotStart, Unreachable
from geminibridge.providers.google.cli.install import VERSION
from geminibridge.providers.google.cli.worker import CliWorker, Destination, NotSent
from geminibridge.providers.shared.replies import whole_body
from geminibridge.system.loopback_server import serve_on_loopback
from geminibridge.vendors import STREAM

_MODEL = "gemini-3.5-flash"  # one that the CLI likes to rename
_BODY = '{"contents":[{"parts":[{"text":"/init @notes.txt $HOME é"}]}]}'.encode()
_REPLY = b'data: {"candidates":[{"content":{"parts":[%b]},"finishReason":"STOP"}]}\r\n\r\n'
_TEXT = _REPLY % b'{"text":"ok"}'
_CALL = _REPLY % b'{"functionCall":{"name":"read_file","args":{"line":1234567890123456789}}}'
# With both set, the CLI adds no real credential.
_HEADERS = (("x-goog-api-key", "self-test"), ("authorization", "self-test"))


async def self_test(cli: CliWorker, *, vertex: bool) -> None:
    received: list[tuple[web.BaseRequest, bytes]] = []

    async def respond(request: web.BaseRequest) -> web.Response:
        received.append((request, raw := await request.read()))
        return web.Response(body=_CALL if raw == _BODY else _TEXT, content_type="text/event-stream")

    passed_on = None
    async with serve_on_loopback(respond) as url:
        with suppress(NotSent, Unreachable):
            destination = Destination(_MODEL, vertex, url, _HEADERS)
            async with cli.exchange(destination, STREAM, _BODY, discard) as reply:
                passed_on = await whole_body(reply, discard)

    problem = _find_problem(received, passed_on)
    if problem is None:
        return
    raise CannotStart(
        f"the Gemini CLI failed its self-test: {problem}",
        f"Use version {VERSION} (remove GEMINI_CLI_PATH), look for a machine-wide CLI settings "
        "file, or set BACKEND=gemini-api.",
    )


def _find_problem(
    received: list[tuple[web.BaseRequest, bytes]], passed_on: bytes | None
) -> str | None:
    """Judges what the test's server received, and the reply that came back through the tap."""
    if not received:
        return "it did not send the request where it was told to"
    if passed_on is None:
        return "its request did not pass through the bridge's tap"
    if len(received) > 1:
        return "it called the upstream more than once"
    request, body = received[0]
    if f"/models/{_MODEL}:streamGenerateContent" not in request.path:
        return "it changed the model"
    if request.headers.get("x-goog-api-key") != "self-test":
        return "it did not use the key that it was given"
    if body != _BODY or passed_on != _CALL:
        return "it changed the request or the reply"
    return None
