"""Anthropic's Messages API as an upstream."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, assert_never

from geminibridge.config.environment import Environment
from geminibridge.config.routes_file import AnthropicSpec
from geminibridge.core import jsontext
from geminibridge.core.conversation import (
    Conversation,
    Json,
    Media,
    Part,
    Text,
    ToolCall,
    ToolResult,
)
from geminibridge.core.events import Event, Finish, FinishReason, TextDelta, ThoughtDelta, Usage
from geminibridge.core.history import as_turns
from geminibridge.core.provider import Attempt
from geminibridge.providers.direct.http import HttpProvider
from geminibridge.providers.failures import (
    count_of,
    expecting_shape,
    finish_reason,
    from_refusal,
    text_of,
)
from geminibridge.providers.keys import Key, KeyRing
from geminibridge.providers.tool_calls import (
    PLAIN_NAME,
    CallIds,
    PartialCall,
    ToolNames,
    broken_call,
)

_DEFAULT_MAX_TOKENS = 8192  # the API demands a number
_SCHEMA_WORDS = ("type", "required", "enum", "const", "$ref", "title", "description")
_MODES = {"auto": "auto", "none": "none", "required": "any"}
_REASONS: dict[str, FinishReason] = {
    **dict.fromkeys(("end_turn", "stop_sequence", "tool_use"), "stop"),
    **dict.fromkeys(("max_tokens", "model_context_window_exceeded", "pause_turn"), "length"),
    "refusal": "content_filter",
}
_STATUSES = {"invalid_request_error": 400, "authentication_error": 401, "rate_limit_error": 429}


class AnthropicProvider(HttpProvider):
    def __init__(self, name: str, spec: AnthropicSpec, environment: Environment) -> None:
        super().__init__(
            f"The provider {name}", environment, KeyRing(environment, spec.api_key_env)
        )
        self._url = f"{spec.base_url.removesuffix('/v1')}/v1/messages"

    def generate(self, conversation: Conversation, attempt: Attempt) -> AsyncGenerator[Event, None]:
        async def call(key: Key) -> AsyncGenerator[Event, None]:
            names = ToolNames(conversation, PLAIN_NAME)
            reader, body = _Reader(self.who, names), _body(conversation, attempt, names)
            headers = {"x-api-key": key.secret, "anthropic-version": "2023-06-01"}
            async with aclosing(self.post_for_events(self._url, headers, body)) as messages:
                async for message in messages:
                    with expecting_shape(self.who):
                        event = reader.read(message)
                    yield event
            for event in reader.ending():
                yield event

        return self.ring.stream(attempt, call)


def _body(conversation: Conversation, attempt: Attempt, names: ToolNames) -> Json:
    """Without temperature or top_p, which current Claude models refuse."""
    system, turns = as_turns(conversation)
    sampling, ids = conversation.sampling, CallIds()
    body: Json = {
        "model": attempt.model,
        "stream": True,
        "max_tokens": sampling.max_tokens or _DEFAULT_MAX_TOKENS,
        "system": "\n\n".join(system) or None,
        "messages": [
            {
                "role": "assistant" if turn.role == "assistant" else "user",
                "content": [_block(part, names, ids) for part in parts],
            }
            for turn in turns
            # Text that is only white space is refused, here and in a stop sequence.
            if (parts := [p for p in turn.parts if not (isinstance(p, Text) and p.text.isspace())])
        ],
        "stop_sequences": [stop for stop in sampling.stop if not stop.isspace()] or None,
    }
    if output := conversation.json_output:
        if output.schema:
            schema = _closed(output.schema)
            body["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        else:
            body["system"] = "\n\n".join([*system, "Reply with one JSON object and nothing else."])
    if conversation.tools:
        choice = conversation.tool_choice
        body["tools"] = [
            {
                "name": names.outgoing(tool.name),
                "description": tool.description,
                "input_schema": {"type": "object", **(tool.parameters or {})},
            }
            for tool in conversation.tools
        ]
        named = choice.name and {"type": "tool", "name": names.outgoing(choice.name)}
        body["tool_choice"] = named or {"type": _MODES[choice.mode]}
    return jsontext.without_nulls(body)


def _closed(schema: Any) -> Any:
    """Constrained output takes only closed objects and few keywords. The rest become advice."""
    if not isinstance(schema, dict):
        return schema
    kept: Json = {"additionalProperties": False} if schema.get("type") == "object" else {}
    advice = {}
    for word, value in schema.items():
        if word in ("properties", "$defs", "definitions") and isinstance(value, dict):
            kept[word] = {name: _closed(each) for name, each in value.items()}
        elif word in ("anyOf", "oneOf", "allOf") and isinstance(value, list):
            kept[word.replace("one", "any")] = list(map(_closed, value))
        elif word == "items":
            kept[word] = _closed(value)
        elif word in _SCHEMA_WORDS:
            kept[word] = value
        elif word not in ("additionalProperties", "$schema"):
            advice[word] = value
    if advice:
        kept["description"] = f"{kept.get('description', '')} {json.dumps(advice)}".strip()
    return kept


def _block(part: Part, names: ToolNames, ids: CallIds) -> Json:
    match part:
        case Text(text):
            return {"type": "text", "text": text}
        case Media(mime_type, data):
            source = {"type": "base64", "media_type": mime_type, "data": data}
            return {"type": "image" if part.feature == "vision" else "document", "source": source}
        case ToolCall(_, name, arguments):
            name = names.outgoing(name)
            return {"type": "tool_use", "id": ids.for_call(), "name": name, "input": arguments}
        case ToolResult(_, _, text, is_error):
            result = {"tool_use_id": ids.for_result(), "content": text, "is_error": is_error}
            return {"type": "tool_result", **result}
        case _:
            assert_never(part)


class _Reader:
    def __init__(self, who: str, names: ToolNames) -> None:
        self._who = who
        self._names = names
        self._calls: dict[int, PartialCall] = {}
        self._counts: Json = {}
        self._reason = ""

    def read(self, message: Json) -> Event:
        delta = message.get("delta") or {}
        match message.get("type"):
            case "error":
                status = _STATUSES.get(message["error"].get("type"), 500)
                raise from_refusal(self._who, status, json.dumps(message))
            case "message_start":
                self._count(message["message"].get("usage"))
            case "message_delta":
                self._count(message.get("usage"))
                self._reason = text_of(delta.get("stop_reason")) or self._reason
            case "content_block_start" if message["content_block"]["type"] == "tool_use":
                self._calls[message["index"]] = PartialCall(
                    text_of(message["content_block"]["name"])
                )
            case "content_block_delta" if message["index"] in self._calls:
                self._calls[message["index"]].arguments += text_of(delta.get("partial_json"))
            case "content_block_delta" if delta.get("type") == "thinking_delta":
                return ThoughtDelta(text_of(delta["thinking"]))
        return TextDelta(text_of(delta.get("text")))

    def ending(self) -> list[Event]:
        reason = finish_reason(self._who, self._reason, _REASONS)
        calls = [partial.whole(self._names) for partial in self._calls.values()]
        if reason == "stop" and not all(calls):
            raise broken_call()
        fresh, cached, stored, output = (
            count_of(self._counts.get(f"{kind}_tokens"))
            for kind in ("input", "cache_read_input", "cache_creation_input", "output")
        )
        usage = Usage(input=fresh + cached + stored, output=output, cached=cached)
        return [*filter(None, calls), Finish(reason, usage)]

    def _count(self, counts: Json | None) -> None:
        self._counts |= {name: count for name, count in (counts or {}).items() if count}
