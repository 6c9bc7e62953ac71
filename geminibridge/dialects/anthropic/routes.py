"""POST /v1/messages and /v1/messages/count_tokens."""

import base64
import json
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import Annotated, assert_never

from pydantic import Field
from quart import Response

from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Json,
    JsonOutput,
    Media,
    Sampling,
    ToolCall,
    estimated_tokens,
)
from geminibridge.core.errors import BridgeError, ContextTooLong, Overloaded
from geminibridge.core.events import (
    Citation,
    Finish,
    KeepAlive,
    Source,
    Sources,
    TextDelta,
    ThoughtDelta,
    TimedWords,
    Usage,
    new_id,
)
from geminibridge.core.tasks import Pacer
from geminibridge.dialects.any_spelling import Choice, MessageContent, Messages, Tools
from geminibridge.dialects.gemini.spelling import WithGoogleOptions
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import (
    Answer,
    Context,
    Dialect,
    Endpoint,
    encoded,
    event_stream,
    json_response,
    named_event,
    suggestions_field,
)
from geminibridge.dialects.shared.media import no_place_for_a_picture
from geminibridge.dialects.shared.messages import (
    located,
    offered_tools,
    system_messages,
    with_updates,
)
from geminibridge.dialects.shared.tools import WireTool, declared_in, with_tools
from geminibridge.dialects.shared.wire import AnyEffort, effort_for_budget, nearest

# Some clients discard a thinking block that has no signature. The bridge never reads this one back.
_SIGNATURE = base64.b64encode(b"GeminiBridge does not sign thoughts").decode()
_STOP_REASONS = {
    "stop": "end_turn",
    "length": "max_tokens",
    "tool_calls": "tool_use",
    "content_filter": "refusal",
}
_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
    504: "timeout_error",
    529: "overloaded_error",
}


class Thinking(wire.Wire):
    type: Annotated[
        str,
        # between_tools is the least thinking that Anthropic's newest models allow.
        nearest(
            "thinking.type",
            ("enabled", "adaptive", "disabled"),
            dict.fromkeys(("between_tools", "off", "none"), "disabled"),
            "adaptive",
        ),
    ] = "enabled"
    budget_tokens: wire.Integer | None = None
    display: str = "summarized"

    def effort(self) -> Effort | None:
        return "none" if self.type == "disabled" else effort_for_budget(self.budget_tokens)


class OutputFormat(wire.Wire):
    definition: Json = Field(alias="schema")


class OutputConfig(wire.Wire):
    effort: AnyEffort = None
    format: OutputFormat | None = None


class MessagesRequest(WithGoogleOptions):
    model: wire.Name
    messages: Messages
    system: MessageContent = []
    stream: bool = False
    max_tokens: wire.CapOrZero = None
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.SmallCountOrUnset = None
    stop_sequences: wire.Stops = wire.any_of("stop_sequences", "stop", default=[])
    tools: Tools = []
    tool_choice: Choice | None = None
    thinking: Thinking | None = None
    output_config: OutputConfig | None = None
    output_format: OutputFormat | None = None
    mcp_servers: Annotated[None, wire.refused("Let the client run the tools")] = None

    @property
    def only_warms_a_cache(self) -> bool:
        return self.max_tokens == 0

    @property
    def thinks(self) -> bool:
        return self.thinking is not None and self.thinking.type != "disabled"

    @property
    def shows_thoughts(self) -> bool:
        return self.thinks and self.thinking is not None and self.thinking.display != "omitted"

    def all_tools(self) -> list[WireTool]:
        return offered_tools(self.tools, self.messages)

    def conversation(self) -> Conversation:
        config = self.output_config or OutputConfig()
        wanted = config.format or self.output_format
        system = system_messages("system", self.system)
        stops = wire.stop_sequences(self.stop_sequences)
        conversation = Conversation(
            self.model,
            (*system, *located("messages", self.messages)),
            Sampling(
                self.temperature,
                self.top_p,
                self.top_k,
                self.max_tokens or None,
                stops,
                cap_includes_reasoning=self.thinks,
            ),
            json_output=JsonOutput(wanted.definition) if wanted else None,
            effort=config.effort,
        )
        conversation = self.with_google_options(with_updates(conversation))
        if self.thinking and (effort := self.thinking.effort()):  # it outranks any output_config
            conversation = replace(conversation, effort=effort)
        return with_tools(conversation, self.all_tools(), self.tool_choice)


def citation_of(cited: Citation, answer: str) -> Json:
    return {
        "type": "web_search_result_location",
        "url": cited.source.url,
        "title": cited.source.title,
        "cited_text": answer[cited.start : cited.end],
        "encrypted_index": "",
    }


def uses_and_results(found: Sources) -> Iterator[tuple[Json, Json]]:
    """Yields a call and its result for the search, and for each page that was fetched.

    Google says neither which query found a page nor what it said, so those fields are empty.
    """
    fetched = set(found.fetched)
    searched = [each for each in found.sources if each not in fetched]
    if found.queries or searched or found.suggestions:
        results = [
            {"type": "web_search_result", "url": s.url, "title": s.title, "encrypted_content": ""}
            for s in searched
        ]
        use, result = _pair("web_search", {"query": "; ".join(found.queries)}, results)
        yield use, result | suggestions_field(found)
    for page in found.fetched:
        yield _pair("web_fetch", {"url": page.url}, _fetch_result(page))


def _fetch_result(page: Source) -> Json:
    source = {"type": "text", "media_type": "text/plain", "data": ""}
    document = {"type": "document", "title": page.title, "source": source}
    return {"type": "web_fetch_result", "url": page.url, "content": document}


def _pair(tool: str, arguments: Json, content: object) -> tuple[Json, Json]:
    use = {"type": "server_tool_use", "id": new_id("srvtoolu_"), "name": tool, "input": arguments}
    return use, {"type": f"{tool}_tool_result", "tool_use_id": use["id"], "content": content}


def refuse(error: BridgeError) -> Response:
    return json_response(_error_body(error), _status(error))


def _status(error: BridgeError) -> int:
    return 529 if isinstance(error, Overloaded) else error.status


def _error_body(error: BridgeError) -> Json:
    status = _status(error)
    kind = _ERROR_TYPES.get(status, "invalid_request_error" if status < 500 else "api_error")
    opening = _too_long(error) if isinstance(error, ContextTooLong) else ""
    return {"type": "error", "error": {"type": kind, "message": opening + error.message}}


def _too_long(error: ContextTooLong) -> str:
    """Returns Anthropic's words. Clients compact on them, and read from them how much to cut."""
    if error.tokens_and_limit is None:
        return "prompt is too long. "
    tokens, limit = error.tokens_and_limit
    return f"prompt is too long: {tokens} tokens > {limit} maximum. "


async def create(context: Context) -> Response:
    request = await context.read(MessagesRequest.read)
    conversation = request.conversation()
    events = (
        context.no_answer(conversation, "length")
        if request.only_warms_a_cache
        else await context.generate([conversation], streamed=request.stream)
    )
    # Google counts the input with its first chunk, but a stream may have opened before that.
    so_far = context.usage_so_far or Usage(input=estimated_tokens(conversation))
    writer = _Writer(request, so_far)
    if request.stream:
        return event_stream(encoded(writer.write(events), named_event, _error_body))
    async for _ in writer.write(events):
        pass
    return json_response(writer.message)


async def count_tokens(context: Context) -> Response:
    conversation = (await context.read(MessagesRequest.read)).conversation()
    context.route_for(conversation.model)
    return json_response({"input_tokens": estimated_tokens(conversation)})


class _Writer:
    """Builds the message, and yields an event for each step.

    The events share the message's objects, so encode each at once.
    """

    def __init__(self, request: MessagesRequest, so_far: Usage) -> None:
        self._shows_thoughts = request.shows_thoughts
        self._declared = declared_in(request.all_tools())
        self._blocks: list[Json] = []
        self._pieces: list[str] = []  # of the last block, which gets them in `_join`
        self._fetches = 0
        self.message: Json = {
            "id": new_id("msg_"),
            "type": "message",
            "role": "assistant",
            "model": request.model,
            "content": self._blocks,
            "stop_reason": None,
            "stop_sequence": None,
            "usage": _usage(so_far) | {"output_tokens": 0},
        }

    async def write(self, events: Answer) -> AsyncIterator[Json]:
        yield {"type": "message_start", "message": self.message}
        async for _, event in events:
            match event:
                case TextDelta(text):
                    steps = self._write("text", text)
                case ThoughtDelta(text) if self._shows_thoughts:
                    steps = self._write("thinking", text, signature="")
                case ToolCall():
                    steps = self._use(self._tool_use(event))
                case Sources():
                    steps = self._sources(event)
                case Media():
                    raise no_place_for_a_picture()
                case Finish():
                    steps = self._finish(event)
                case KeepAlive() | ThoughtDelta() | TimedWords():
                    steps = iter([{"type": "ping"}])
                case _:
                    assert_never(event)
            async for step in Pacer().over(steps):
                yield step

    def _write(self, kind: str, text: str, **extra: str) -> Iterator[Json]:
        if not self._blocks or self._blocks[-1]["type"] != kind:
            yield from self._begin({"type": kind, kind: "", **extra})
        self._pieces.append(text)
        yield self._block_event("delta", delta={"type": f"{kind}_delta", kind: text})

    def _join(self) -> None:
        """Gives the last block its text. Adding each piece would copy all that came before."""
        if self._pieces:
            block = self._blocks[-1]
            block[block["type"]] += "".join(self._pieces)
            self._pieces.clear()

    def _tool_use(self, call: ToolCall) -> Json:
        block = {"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments}
        if (declared := self._declared.get(call.name)) and declared.namespace:
            block |= {"name": declared.name, "toolset_name": declared.namespace}
        return block

    def _use(self, block: Json) -> Iterator[Json]:
        yield from self._begin({**block, "input": {}})
        self._blocks[-1] = block
        delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
        yield self._block_event("delta", delta=delta)

    def _sources(self, found: Sources) -> Iterator[Json]:
        self._join()
        texts = [block for block in self._blocks if block["type"] == "text"]
        answer = "".join(block["text"] for block in texts)
        for cited in found.citations if texts else ():
            citation = citation_of(cited, answer)
            texts[-1].setdefault("citations", []).append(citation)
            if texts[-1] is self._blocks[-1]:
                delta = {"type": "citations_delta", "citation": citation}
                yield self._block_event("delta", delta=delta)
        for use, result in uses_and_results(found):
            yield from self._use(use)
            yield from self._begin(result)
        self._fetches = len(found.fetched)

    def _finish(self, finish: Finish) -> Iterator[Json]:
        yield from self._end()
        stop = finish.stop_sequence if finish.reason == "stop" else None
        reason = "stop_sequence" if stop else _STOP_REASONS[finish.reason]
        ending, usage = {"stop_reason": reason, "stop_sequence": stop}, _usage(finish.usage)
        if finish.usage.searches or self._fetches:
            usage["server_tool_use"] = {
                "web_search_requests": finish.usage.searches,
                "web_fetch_requests": self._fetches,
            }
        self.message |= {**ending, "usage": usage}
        yield {"type": "message_delta", "delta": ending, "usage": usage}
        yield {"type": "message_stop"}

    def _begin(self, block: Json) -> Iterator[Json]:
        yield from self._end()
        self._blocks.append(block)
        yield self._block_event("start", content_block=block)

    def _end(self) -> Iterator[Json]:
        if not self._blocks:
            return
        self._join()
        if self._blocks[-1]["type"] == "thinking":
            self._blocks[-1]["signature"] = _SIGNATURE
            delta = {"type": "signature_delta", "signature": _SIGNATURE}
            yield self._block_event("delta", delta=delta)
        yield self._block_event("stop")

    def _block_event(self, kind: str, **fields: object) -> Json:
        return {"type": f"content_block_{kind}", "index": len(self._blocks) - 1, **fields}


def _usage(usage: Usage) -> Json:
    return {
        "input_tokens": max(usage.input - usage.cached, 0),
        "cache_read_input_tokens": usage.cached,
        "cache_creation_input_tokens": 0,
        "output_tokens": usage.output,
    }


DIALECT = Dialect(
    "anthropic",
    "/v1/messages",
    [
        Endpoint("POST", "/v1/messages", create),
        Endpoint("POST", "/v1/messages/count_tokens", count_tokens, "light"),
    ],
    refuse,
    token_header="x-api-key",
)
