"""Builds the body of a Messages request."""

import json
from typing import Any, assert_never

from geminibridge.core.conversation import (
    Conversation,
    Json,
    Media,
    Part,
    Text,
    ToolCall,
    ToolResult,
)
from geminibridge.core.jsontext import without_nulls
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.provider import AttemptContext
from geminibridge.providers.anthropic.refusals import EARLIER_THINKING
from geminibridge.providers.shared.optional_fields import note_unsent
from geminibridge.providers.shared.tool_calls import PLAIN_NAME, CallIds, ToolNames
from geminibridge.providers.shared.turn_memory import History

_DEFAULT_MAX_TOKENS = 8192  # the API demands a number
_SCHEMA_KEYWORDS = ("type", "required", "enum", "const", "$ref", "title", "description")
_MODES = {"auto": "auto", "none": "none", "required": "any"}
# Current Claude models refuse the first two, and the API has none of the last three.
_UNSENT = ("temperature", "top_p", "top_k", "seed", "presence_penalty", "frequency_penalty")


class MessagesBody:
    def __init__(
        self, conversation: Conversation, context: AttemptContext, history: History
    ) -> None:
        self._conversation = conversation
        self._model = context.model
        self._with_thinking = EARLIER_THINKING not in context.refused_fields
        self._call_ids = CallIds()
        self.names = ToolNames(conversation, PLAIN_NAME)
        self.history = history
        self.fields = self._all_fields()

    def prompt(self) -> CacheablePrompt:
        return CacheablePrompt(
            self.fields.get("tools"), self.fields.get("system"), self.fields["messages"]
        )

    def _all_fields(self) -> Json:
        sampling = self._conversation.sampling
        output = self._conversation.json_output
        note_unsent(sampling, *_UNSENT)
        system = list(self.history.system)
        if output and not output.schema:
            system.append("Reply with one JSON object and nothing else.")
        fields: Json = {
            "model": self._model,
            "stream": True,
            "max_tokens": sampling.max_tokens or _DEFAULT_MAX_TOKENS,
            "system": "\n\n".join(system) or None,
            "messages": self._messages(),
            # Text that is only white space is refused, here and in a block.
            "stop_sequences": [stop for stop in sampling.stop if not stop.isspace()] or None,
        }
        if output and output.schema:
            schema = _for_constrained_output(output.schema)
            fields["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        return without_nulls(fields | self._tool_fields())

    def _tool_fields(self) -> Json:
        if not self._conversation.tools:
            return {}
        tools = [
            {
                "name": self.names.outgoing(tool.name),
                "description": tool.description,
                "input_schema": {"type": "object", **(tool.parameters or {})},
            }
            for tool in self._conversation.tools
        ]
        choice = self._conversation.tool_choice
        if choice.name:
            tool_choice = {"type": "tool", "name": self.names.outgoing(choice.name)}
        else:
            tool_choice = {"type": _MODES[choice.mode]}
        return {"tools": tools, "tool_choice": tool_choice}

    def _messages(self) -> list[Json]:
        messages = []
        for index, turn in enumerate(self.history.turns):
            if blocks := self._blocks(index):
                role = "assistant" if turn.role == "assistant" else "user"
                messages.append({"role": role, "content": blocks})
        return messages

    def _blocks(self, index: int) -> list[Json]:
        """Builds a turn's blocks, with the thinking that led to its calls back in its place."""
        notes = iter(self.history.notes_on_calls(index))
        blocks: list[Json] = []
        for part in self.history.turns[index].parts:
            note = next(notes) if isinstance(part, ToolCall) else None
            if note and self._with_thinking and self.history.is_same_model(note):
                blocks = [*note.fields["opening"], *blocks, *note.fields["before"]]
            if not (isinstance(part, Text) and part.text.isspace()):
                blocks.append(self._block(part))
        return blocks

    def _block(self, part: Part) -> Json:
        match part:
            case Text(text):
                return {"type": "text", "text": text}
            case Media(mime_type, data):
                kind = "image" if part.feature == "vision" else "document"
                source = {"type": "base64", "media_type": mime_type, "data": data}
                return {"type": kind, "source": source}
            case ToolCall(_, name, arguments):
                return {
                    "type": "tool_use",
                    "id": self._call_ids.for_call(),
                    "name": self.names.outgoing(name),
                    "input": arguments,
                }
            case ToolResult():
                return {
                    "type": "tool_result",
                    "tool_use_id": self._call_ids.for_result(),
                    "content": self._result_content(part),
                    "is_error": part.is_error,
                }
            case _:
                assert_never(part)

    def _result_content(self, result: ToolResult) -> str | list[Json]:
        if not result.media:
            return result.text
        text = [Text(result.text)] if result.text.strip() else []
        return [*map(self._block, text), *map(self._block, result.media)]


def _for_constrained_output(schema: Any) -> Any:
    """Closes a schema's objects, and moves the keywords that are not taken into descriptions."""
    if not isinstance(schema, dict):
        return schema
    kept: Json = {"additionalProperties": False} if schema.get("type") == "object" else {}
    advice = {}
    for keyword, value in schema.items():
        if keyword in ("properties", "$defs", "definitions") and isinstance(value, dict):
            kept[keyword] = {name: _for_constrained_output(inner) for name, inner in value.items()}
        elif keyword in ("anyOf", "oneOf", "allOf") and isinstance(value, list):
            taken_as = "anyOf" if keyword == "oneOf" else keyword
            kept[taken_as] = [_for_constrained_output(inner) for inner in value]
        elif keyword == "items":
            kept[keyword] = _for_constrained_output(value)
        elif keyword in _SCHEMA_KEYWORDS:
            kept[keyword] = value
        elif keyword not in ("additionalProperties", "$schema"):
            advice[keyword] = value
    if advice:
        kept["description"] = f"{kept.get('description', '')} {json.dumps(advice)}".strip()
    return kept
