"""Checks, on loopback, that a worker sends the exact bytes once, and passes the reply on whole.

Every worker takes it before it serves, which also warms it up.
"""

from contextlib import suppress

from geminibridge.core.errors import SetupError, Unreachable
from geminibridge.demo.loopback import LoopbackServer, Received, Reply
from geminibridge.demo.replies import chunk
from geminibridge.providers.google.cli.exchange import CliWorker, Destination, NotSent
from geminibridge.providers.google.cli.install import VERSION
from geminibridge.providers.shared.replies import whole_body

_MODEL = "gemini-3.5-flash"  # one that the CLI likes to rename
_BODY = '{"contents":[{"parts":[{"text":"/init @notes.txt $HOME é"}]}]}'.encode()
_CALL = {"name": "read_file", "args": {"line": 1234567890123456789}}
_REPLY = chunk({"text": "ok"}, {"functionCall": _CALL}, finish="STOP")
# With both set, the CLI adds no real credential.
_HEADERS = (("x-goog-api-key", "self-test"), ("authorization", "self-test"))


async def self_test(cli: CliWorker, *, vertex: bool) -> None:
    received: list[Received] = []

    def respond(request: Received) -> Reply:
        received.append(request)
        return Reply([chunk({"text": "ok"}, finish="STOP") if request.raw != _BODY else _REPLY])

    passed_on = None
    async with LoopbackServer(respond) as stand_in:
        with suppress(NotSent, Unreachable):
            destination = Destination(_MODEL, vertex, stand_in.url, _HEADERS)
            async with cli.exchange(destination, _BODY) as reply:
                passed_on = await whole_body(reply)

    if not received:
        problem = "it did not send the request where it was told to"
    elif passed_on is None:
        problem = "its request did not pass through the bridge's tap"
    elif len(received) > 1:
        problem = "it called the upstream more than once"
    elif f"/models/{_MODEL}:streamGenerateContent" not in received[0].target:
        problem = "it changed the model"
    elif received[0].headers.get("x-goog-api-key") != "self-test":
        problem = "it did not use the key that it was given"
    elif (received[0].raw, passed_on) != (_BODY, _REPLY):
        problem = "it changed the request or the reply"
    else:
        return
    raise SetupError(
        f"The Gemini CLI failed its self-test: {problem}. Use version {VERSION} (remove "
        "GEMINI_CLI_PATH), look for a machine-wide CLI settings file, or set BACKEND=gemini-api."
    )
