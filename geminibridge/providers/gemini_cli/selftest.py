"""Proves, on loopback, that a worker sends the exact body and stops after one upstream call.

Every worker takes it before it serves, which also warms it up.
"""

from contextlib import aclosing

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, Message, Sampling, Text, Tool, ToolCall
from geminibridge.core.errors import BridgeError, SetupError
from geminibridge.core.events import Answer
from geminibridge.core.provider import Attempt
from geminibridge.demo.loopback import LoopbackServer, Received, Reply
from geminibridge.demo.standin import chunk, refusal, strictly
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.gemini.request import GeminiRequest
from geminibridge.providers.gemini_cli.exchange import CliWorker, Destination
from geminibridge.providers.gemini_cli.install import VERSION
from geminibridge.providers.tool_calls import CallMemory

_MODEL = "gemini-3.5-flash"  # one that the CLI likes to rename
_CONVERSATION = Conversation(
    _MODEL,
    (
        Message("system", (Text("Self-test."),)),
        Message("user", (Text("/init @notes.txt $GEMINI_CLI_HOME ${PATH}"),)),
    ),
    Sampling(temperature=0.5, stop=("$PATH",)),
    tools=(Tool("read_file", "Not the CLI's.", {"type": "object", "$comment": "$PATH"}),),
)
_CALL = {"name": "read_file", "args": {"file_path": "notes.txt"}}


async def self_test(worker: Worker, cli: CliWorker, *, vertex: bool) -> None:
    received: list[Received] = []
    respond = strictly(
        lambda _: Reply([chunk({"text": "ok"}, {"functionCall": _CALL}, finish="STOP")])
    )

    def count_and_respond(request: Received) -> Reply:
        received.append(request)
        return respond(request) if len(received) == 1 else refusal(400, "One call is enough.")

    request = GeminiRequest(_CONVERSATION, Attempt(_MODEL, ModelFacts()), CallMemory())
    answer, failure = Answer(), None
    async with LoopbackServer(count_and_respond) as stand_in:
        # With both headers set, the SDK adds no real credential.
        headers = {"x-goog-api-key": "self-test", "authorization": "self-test"}
        destination = Destination(_MODEL, vertex, vertex, stand_in.url, headers)
        try:
            async with aclosing(cli.exchange(request, destination)) as events:
                async for event in events:
                    answer.add(event)
        except BridgeError as error:
            if worker.ended.done() or not (error.passing or received):
                raise  # a crash or a sign-in problem, which says more than the test can
            failure = error

    if not received:
        problem = "it did not send the request where it was told to"
    elif len(received) > 1:
        problem = "it called the upstream more than once"
    elif f"/models/{_MODEL}:" not in received[0].target:
        problem = "it changed the model"
    elif received[0].body != request.body(may_store=vertex):
        problem = "it changed the request"
    elif failure or answer.text != "ok" or not answer.usage.total or not _is_the_call(answer.calls):
        problem = "it did not report the answer in full"
    else:
        return
    raise SetupError(
        f"The Gemini CLI failed its self-test: {problem}. Use version {VERSION} (remove "
        "GEMINI_CLI_PATH), look for a machine-wide CLI settings file, or set BACKEND=gemini-api."
    )


def _is_the_call(calls: list[ToolCall]) -> bool:
    return [{"name": call.name, "args": call.arguments} for call in calls] == [_CALL]
