"""POST /v1/chat/completions."""

import json
from collections import Counter
from typing import assert_never

from geminibridge.core.conversation import Json, ToolCall
from geminibridge.core.events import Answer, Event, Finish, KeepAlive, TextDelta, ThoughtDelta
from geminibridge.dialects.base import Call, Reply, event_stream
from geminibridge.dialects.openai.chat_request import ChatRequest
from geminibridge.dialects.openai.shapes import Envelope


async def create(call: Call) -> Reply:
    request = await call.read(ChatRequest.read)
    run = await call.generate([request.conversation()] * request.n, streamed=request.stream)
    if not request.stream:
        return Envelope("chatcmpl-", "chat.completion", request).whole(
            await run.answers(), _message
        )
    calls_so_far: Counter[int] = Counter()

    def delta(choice: int, event: Event | KeepAlive) -> Json:
        match event:
            case TextDelta(text):
                return {"delta": {"content": text}}
            case ThoughtDelta(text):
                return {"delta": {"reasoning_content": text}}
            case ToolCall():
                calls_so_far[choice] += 1
                return {
                    "delta": {"tool_calls": [{"index": calls_so_far[choice] - 1, **_call(event)}]}
                }
            case Finish() | KeepAlive():  # a comment line would stall Continue's parser
                return {"delta": {}}
            case _:
                assert_never(event)

    openings = [{"delta": {"role": "assistant", "content": ""}}] * request.n
    envelope = Envelope("chatcmpl-", "chat.completion.chunk", request)
    return event_stream(envelope.stream(run, openings, delta))


def _message(_: int, answer: Answer) -> Json:
    content = answer.text or (None if answer.calls else "")
    message: Json = {"role": "assistant", "content": content, "refusal": None}
    if answer.thoughts:
        message["reasoning_content"] = answer.thoughts
    if answer.calls:
        message["tool_calls"] = [_call(call) for call in answer.calls]
    return {"message": message}


def _call(call: ToolCall) -> Json:
    function = {"name": call.name, "arguments": json.dumps(call.arguments, ensure_ascii=False)}
    return {"id": call.id, "type": "function", "function": function}
