"""POST /api/chat and /api/generate."""

import itertools
import secrets
import time
from collections.abc import AsyncIterator, Callable
from typing import assert_never

from quart import Response

from geminibridge.core.conversation import Conversation, Json, Media, Message, Text, ToolCall
from geminibridge.core.errors import BridgeError, InvalidRequest, MissingParameter
from geminibridge.core.events import (
    Event,
    Finish,
    KeepAlive,
    Sources,
    TextDelta,
    ThoughtDelta,
    TimedWords,
)
from geminibridge.dialects.ollama.requests import ChatRequest, GenerateRequest, Request
from geminibridge.dialects.ollama.shapes import NDJSON, line, nanoseconds, timestamp
from geminibridge.dialects.shared.conversation_store import StoredConversation
from geminibridge.dialects.shared.endpoints import Context, Events
from geminibridge.dialects.shared.replies import fold, json_response
from geminibridge.dialects.shared.suggestions import suggestions_field

Shape = Callable[[Json], Json]

_REASONS = {"tool_calls": "stop"}  # as Ollama itself reports it


async def chat(context: Context) -> Response:
    request = await context.read(ChatRequest.read)
    return await _answer(
        context, request, request.conversation(), _Writer(context, request, _as_message)
    )


async def generate(context: Context) -> Response:
    request = await context.read(GenerateRequest.read)
    if request.gap:
        request.model = request.model or context.engine.router.default_model
    else:
        context.count_as_chat()
        if not request.model:
            raise MissingParameter("Missing required parameter: model.", param="model")
    conversation = request.conversation(_earlier(context, request.context))

    def remember(answer: str) -> Json:
        """Stores the conversation, and returns its key as `context`, in place of tokens."""
        if conversation is None or request.raw or request.gap:
            return {}
        key = [secrets.randbits(31) for _ in range(4)]
        entry = StoredConversation((*conversation.messages, Message("assistant", (Text(answer),))))
        return {"context": key} if context.store.keep(context.caller, str(key), entry) else {}

    return await _answer(
        context, request, conversation, _Writer(context, request, _as_response, remember)
    )


def _earlier(context: Context, key: list[int]) -> tuple[Message, ...]:
    entry = context.store.recall(context.caller, str(key)) if key else StoredConversation(())
    if entry is None:
        raise InvalidRequest(
            f"context is not one that the bridge remembers. {context.store.why_not_found()} "
            "Leave it out, or use /api/chat.",
            param="context",
        )
    return entry.messages


async def _answer(
    context: Context, request: Request, conversation: Conversation | None, writer: "_Writer"
) -> Response:
    if conversation is None:  # the request only loads or unloads the model
        context.route_for(request.model)
        ending = {"done": True, "done_reason": "unload" if request.unloads else "load"}
        return Response(line(writer.document({}) | ending), content_type="application/json")
    events = await context.generate(
        [request.with_google_options(conversation)], streamed=request.stream
    )
    if request.stream:
        return Response(writer.lines(events), content_type=NDJSON)
    return json_response(await writer.whole(events))


class _Writer:
    def __init__(
        self,
        context: Context,
        request: Request,
        shape: Shape,
        on_finish: Callable[[str], Json] = lambda _: {},
    ) -> None:
        self._on_finish = on_finish
        self._text: list[str] = []
        self._context = context
        self._request = request
        self._shape = shape
        self._began = time.monotonic()
        self._call_numbers = itertools.count()
        self._ending: Json = {}

    def document(self, fields: Json) -> Json:
        head = {"model": self._request.model, "created_at": timestamp()}
        return {**head, **self._shape(fields), "done": False, **self._ending}

    async def lines(self, events: Events) -> AsyncIterator[bytes]:
        try:
            async for _, event in events:
                yield line(self.document(self._fields(event)))
        except BridgeError as error:
            yield line({"error": error.message})

    async def whole(self, events: Events) -> Json:
        return self.document(fold([self._fields(event) async for _, event in events]))

    def _fields(self, event: Event | KeepAlive) -> Json:
        match event:
            case TextDelta(text):
                self._text.append(text)
                return {"content": text}
            case ThoughtDelta(text):
                return {} if self._request.think == "none" else {"thinking": text}
            case ToolCall(call_id, name, arguments):
                function = {"index": next(self._call_numbers), "name": name, "arguments": arguments}
                return {"tool_calls": [{"id": call_id, "function": function}]}
            case Finish():
                self._ending = self._figures(event) | self._on_finish("".join(self._text))
                return {}
            case Media():
                return {"images": [event.base64]}
            case Sources():  # MODEL:search lists the sources as text
                return suggestions_field(event)
            case TimedWords() | KeepAlive():
                return {}
            case _:
                assert_never(event)

    def _figures(self, finish: Finish) -> Json:
        assert self._context.submission
        record, total = self._context.submission.records[0], time.monotonic() - self._began
        waited = record.queue_wait or 0
        first_output = record.first_output or total
        return {
            "done": True,
            "done_reason": _REASONS.get(finish.reason, finish.reason),
            "total_duration": nanoseconds(total),
            "load_duration": nanoseconds(waited),
            "prompt_eval_count": finish.usage.input,
            "prompt_eval_duration": nanoseconds(first_output - waited),
            "eval_count": finish.usage.output,
            "eval_duration": nanoseconds(total - first_output),
        }


def _as_message(fields: Json) -> Json:
    return {"message": {"role": "assistant", "content": "", **fields}}


def _as_response(fields: Json) -> Json:
    others = {name: value for name, value in fields.items() if name != "content"}
    first_picture = {"image": fields["images"][0]} if "images" in fields else {}
    return {"response": fields.get("content", ""), **first_picture, **others}
