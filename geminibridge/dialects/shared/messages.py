"""Reads a conversation's messages, and the Responses API's items, on any route."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from geminibridge.core.conversation import Media, Message, ToolCall, ToolResult, tool_message
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.media import media_from
from geminibridge.dialects.shared.parts import (
    MessageContent,
    ResultContent,
    any_of,
    as_result_if_tool,
    joined,
)
from geminibridge.dialects.shared.tools import flat_name

_ROLES = {
    "developer": "system",
    "human": "user",
    "model": "assistant",
    "ai": "assistant",
    "function": "tool",
}


def _image(value: Any) -> Media:
    if not isinstance(value, str):
        raise ValueError("must be a base64 string")
    return media_from(value, None, "image/jpeg")


Images = list[Annotated[Media, PlainValidator(_image)]]


class _Call(wire.Wire):
    """An entry of `tool_calls`, the older `function_call`, or an item."""

    id: str = any_of("call_id", "id", default="")
    name: wire.Name
    namespace: str | None = None
    arguments: wire.Arguments = {}
    input: str | None = None  # a custom tool's

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        inner = fields.get("function") or fields.get("custom")
        return {**fields, **inner} if isinstance(inner, dict) else fields

    def call(self) -> ToolCall:
        arguments = self.arguments if self.input is None else {"input": self.input}
        return ToolCall(self.id, flat_name(self.namespace, self.name), arguments)

    def neutral(self) -> Message:
        return Message("assistant", (self.call(),))


class _Message(wire.Wire):
    role: Literal["system", "user", "assistant", "tool"]
    content: MessageContent = any_of("content", "parts", default=[])
    images: MessageContent = []
    tool_calls: list[_Call] = []
    function_call: _Call | None = None
    tool_call_id: str = ""
    name: str = any_of("tool_name", "name", default="")

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        fields = dict(fields)
        if isinstance(role := fields.get("role"), str):
            fields["role"] = _ROLES.get(role.lower(), role.lower())
        if isinstance(images := fields.get("images"), list):  # Ollama's are bare base64
            fields["images"] = [
                {"type": "image", "data": each} if isinstance(each, str) else each
                for each in images
            ]
        return as_result_if_tool(fields) if fields.get("role") == "tool" else fields

    def neutral(self) -> Message:
        parts = joined([*self.content, *self.images])
        misplaced = ToolResult if self.role == "assistant" else ToolCall
        if any(isinstance(part, misplaced) for part in parts):
            raise ValueError("has a misplaced part: calls are the assistant's, results the user's")
        if self.role == "assistant":
            calls = self.tool_calls or filter(None, [self.function_call])
            return Message("assistant", (*parts, *(each.call() for each in calls)))
        if self.role == "tool" and not any(isinstance(part, ToolResult) for part in parts):
            return tool_message(ToolResult(self.tool_call_id, self.name, ""), parts)
        return Message(self.role, parts)


class _Output(wire.Wire):
    call_id: str = ""
    output: ResultContent = []

    def neutral(self) -> Message:
        return tool_message(ToolResult(self.call_id, "", ""), joined(self.output))


class _Drawn(wire.Wire):
    result: Annotated[Media, PlainValidator(_image)]

    def neutral(self) -> Message:
        return Message("assistant", (self.result,))


class _Skipped(wire.Wire):
    def neutral(self) -> Message:
        return Message("assistant", ())


@dataclass(frozen=True)
class Reference:
    """An item of a stored response."""

    id: str


class _Reference(wire.Wire):
    id: wire.Name

    def neutral(self) -> Reference:
        return Reference(self.id)


_ITEMS: dict[str, type[wire.Wire]] = {
    "message": _Message,
    **dict.fromkeys(("function_call", "custom_tool_call"), _Call),
    **dict.fromkeys(("function_call_output", "custom_tool_call_output"), _Output),
    "image_generation_call": _Drawn,
    **dict.fromkeys(("reasoning", "web_search_call"), _Skipped),
}


def _kind_of_untyped(item: dict[str, Any]) -> str:
    return "item_reference" if item.keys() == {"id"} else "message"


def _listed(value: Any) -> Any:
    return [{"role": "user", "content": value}] if isinstance(value, str) else value


AnyMessage = Annotated[Message, wire.by_type(_ITEMS, lambda _: "message")]
Messages = Annotated[list[AnyMessage], Field(min_length=1), BeforeValidator(_listed)]
_AnyItem = Annotated[
    Message | Reference, wire.by_type({**_ITEMS, "item_reference": _Reference}, _kind_of_untyped)
]
Items = Annotated[list[_AnyItem], BeforeValidator(_listed)]


def system_messages(name: str, content: MessageContent) -> list[Message]:
    """For a request's `system` or `instructions`."""
    return [Message("system", parts, name) for parts in content]
