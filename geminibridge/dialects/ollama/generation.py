"""POST /api/chat and /api/generate."""

import time
from collections.abc import AsyncIterator, Callable

from geminibridge.core.conversation import Json
from geminibridge.core.engine import Run
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Answer, Finish, KeepAlive
from geminibridge.dialects.base import Call, Reply, json_reply
from geminibridge.dialects.ollama.requests import ChatRequest, GenerateRequest, Request
from geminibridge.dialects.ollama.shapes import NDJSON, line, nanoseconds, timestamp

Shape = Callable[[Answer, int], Json]
_REASONS = {"tool_calls": "stop"}  # as Ollama itself reports it


async def chat(call: Call) -> Reply:
    return await _answer(call, await call.read(ChatRequest.read), _as_message)


async def generate(call: Call) -> Reply:
    return await _answer(call, await call.read(GenerateRequest.read), _as_response)


async def _answer(call: Call, request: Request, shape: Shape) -> Reply:
    writer = _Writer(request, shape)
    if (conversation := request.conversation()) is None:
        call.engine.router.resolve(request.model)
        ending = {"done": True, "done_reason": "unload" if request.unloads else "load"}
        return Reply(line(writer.document(Answer()) | ending), "application/json")
    run = await call.generate([conversation], streamed=request.stream)
    if request.stream:
        return Reply(writer.lines(run), NDJSON)
    (answer,) = await run.answers()
    return json_reply(writer.document(answer) | writer.ending(answer, run))


class _Writer:
    def __init__(self, request: Request, shape: Shape) -> None:
        self._request = request
        self._shape = shape
        self._began = time.monotonic()
        self._calls_sent = 0

    def document(self, piece: Answer) -> Json:
        if self._request.think == "none":
            piece.thoughts = ""
        fields = self._shape(piece, self._calls_sent)
        self._calls_sent += len(piece.calls)
        return {"model": self._request.model, "created_at": timestamp(), **fields, "done": False}

    def ending(self, answer: Answer, run: Run) -> Json:
        record, total = run.records[0], time.monotonic() - self._began
        waited = record.queue_wait or 0
        first_output = record.first_output or total
        return {
            "done": True,
            "done_reason": _REASONS.get(answer.reason, answer.reason),
            "total_duration": nanoseconds(total),
            "load_duration": nanoseconds(waited),
            "prompt_eval_count": answer.usage.input,
            "prompt_eval_duration": nanoseconds(first_output - waited),
            "eval_count": answer.usage.output,
            "eval_duration": nanoseconds(total - first_output),
        }

    async def lines(self, run: Run) -> AsyncIterator[bytes]:
        try:
            async for _, event in run.events():
                piece = Answer()
                if not isinstance(event, KeepAlive):
                    piece.add(event)
                ending = self.ending(piece, run) if isinstance(event, Finish) else {}
                yield line(self.document(piece) | ending)
        except BridgeError as error:
            yield line({"error": error.message})


def _as_message(piece: Answer, calls_before: int) -> Json:
    message: Json = {"role": "assistant", "content": piece.text}
    if piece.thoughts:
        message["thinking"] = piece.thoughts
    if piece.calls:
        message["tool_calls"] = [
            {
                "id": call.id,
                "function": {"index": index, "name": call.name, "arguments": call.arguments},
            }
            for index, call in enumerate(piece.calls, start=calls_before)
        ]
    return {"message": message}


def _as_response(piece: Answer, _: int) -> Json:
    return {"response": piece.text} | ({"thinking": piece.thoughts} if piece.thoughts else {})
