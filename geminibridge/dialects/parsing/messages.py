"""Reads one message: its role, its content, and what each dialect puts beside the content."""

from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter

from geminibridge.core.conversation import (
    Json,
    Message,
    Role,
    Text,
    ToolCall,
    ToolResult,
    tool_message,
)
from geminibridge.dialects.parsing.parts import (
    call_name,
    first_present,
    read_content_field,
    tool_message_content,
)
from geminibridge.dialects.parsing.tools import NamedTool
from geminibridge.dialects.parsing.unreadable import Position
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import (
    Parts,
    SettingsMessage,
    ToolSwitch,
    without_billing_header,
)

_ROLE = TypeAdapter[Role](Role)
_ROLE_SYNONYMS = {
    "developer": "system",  # OpenAI's
    "function": "tool",  # OpenAI's
    "human": "user",  # LangChain's
    "ai": "assistant",  # LangChain's
    "model": "assistant",  # Gemini's
}


class FunctionCall(wire.Wire):
    """OpenAI's call: an entry of `tool_calls`, the older `function_call`, or an item."""

    id: str = wire.any_of("call_id", "id", default="")
    name: wire.NameOrEmpty = ""
    namespace: str | None = None
    arguments: wire.Arguments = {}
    input: str | None = None  # the free text for a custom tool

    @classmethod
    def normalize(cls, fields: Json) -> Json:
        wrapped = fields.get("function") or fields.get("custom")
        return {**fields, **wrapped} if isinstance(wrapped, dict) else fields

    def to_core(self) -> ToolCall:
        arguments = self.arguments if self.input is None else {"input": self.input}
        return ToolCall(self.id, call_name(self.namespace, self.name), arguments)


class _ChangedTool(wire.Wire):
    name: str = ""
    definition: NamedTool | None = None


class _ToolChange(wire.Wire):
    """Anthropic's block that adds a tool or removes one, by its name or with its definition."""

    type: str
    tool: _ChangedTool

    def to_switch(self) -> ToolSwitch:
        name = self.tool.name
        if definition := self.tool.definition:
            name = definition.name or definition.type
        return ToolSwitch(name, is_offered=self.type == "tool_addition")


class _OutputConfig(wire.Wire):
    effort: wire.AnyEffort = None


class _MessageFields(wire.Wire):
    """What a message may have beside its role and its parts."""

    name: str = wire.any_of("tool_name", "name", default="")  # in a tool's message, the tool's
    # Anthropic's:
    tool_changes: list[_ToolChange] | None = None
    tool_blocks: list[Json] | None = None  # the same changes, as they were written
    output_config: _OutputConfig | None = None
    clear_at: str = "never"
    # OpenAI's:
    tool_calls: list[FunctionCall] | None = None
    function_call: FunctionCall | None = None
    tool_call_id: str = ""
    refusal: str = ""  # the assistant's words, in place of content

    @classmethod
    def normalize(cls, fields: Json) -> Json:
        content = fields.get("content")
        if not isinstance(content, list):
            return fields
        changes = list(_tool_change_blocks(content))
        return {**fields, "tool_changes": changes, "tool_blocks": changes}

    def calls(self) -> list[ToolCall]:
        if self.tool_calls:
            return [call.to_core() for call in self.tool_calls]
        return [self.function_call.to_core()] if self.function_call else []


def read_message(sent: Json, position: Position) -> Message:
    """Reads a message in the format of any dialect, or in a mix of them."""
    role_name = _standard_role_name(sent.get("role"))
    if role_name == "tool" and sent.get("content") is not None:
        sent = {**sent, "content": tool_message_content(sent["content"])}
    # As a turn of its own, a model would take a summary for an answer to go on with.
    role = "user" if _holds_only_summaries(sent.get("content")) else _read_role(role_name)

    parts = read_content_field(sent, first_present(sent, "content", "parts"), position)
    fields = _MessageFields.model_validate(sent)
    if fields.refusal:
        parts += (Text(fields.refusal),)
    parts += _read_images(sent.get("images"), position)
    return _with_settings(_build_message(role, parts, fields), fields)


def _standard_role_name(role: Any) -> Any:
    if not isinstance(role, str):
        return role
    return _ROLE_SYNONYMS.get(role.lower(), role.lower())


def _read_role(role: Any) -> Role:
    if role is None:
        raise wire.FieldError.missing("role")
    with wire.inside("role"):
        return _ROLE.validate_python(role)


def _read_images(images: Any, position: Position) -> Parts:
    """Reads Ollama's `images`, in which a string is a picture's base64."""
    if images is None:
        return ()
    if isinstance(images, list):
        images = [
            {"type": "image", "data": image} if isinstance(image, str) else image
            for image in images
        ]
    return read_content_field({"images": images}, "images", position)


def _build_message(role: Role, parts: Parts, fields: _MessageFields) -> Message:
    misplaced_type = ToolResult if role == "assistant" else ToolCall
    if any(isinstance(part, misplaced_type) for part in parts):
        raise ValueError("has a misplaced part: calls are the assistant's, results the user's")
    if role == "assistant":
        return Message("assistant", (*parts, *fields.calls()))
    if role == "system":
        return Message("system", without_billing_header(parts))
    if role == "tool" and not any(isinstance(part, ToolResult) for part in parts):
        return tool_message(ToolResult(fields.tool_call_id, fields.name, ""), parts)
    return Message(role, parts)


def _with_settings(message: Message, fields: _MessageFields) -> Message:
    """Adds the changes of tools and of effort that one of Anthropic's messages may carry."""
    lasts_one_turn = message.role == "system" and fields.clear_at == "next_user_message"
    has_settings = fields.tool_changes or fields.output_config or lasts_one_turn
    if not has_settings:
        return message
    changes = fields.tool_changes or []
    definitions = [change.tool.definition for change in changes if change.tool.definition]
    return SettingsMessage(
        message.role,
        message.parts,
        tools=tuple(reversed(definitions)),  # the latest first, since the first of a name counts
        tool_switches=tuple(change.to_switch() for change in changes),
        tool_blocks=tuple(fields.tool_blocks or ()),
        effort=fields.output_config.effort if fields.output_config else None,
        lasts_one_turn=lasts_one_turn,
    )


def _holds_only_summaries(content: Any) -> bool:
    if not isinstance(content, list) or not content:
        return False
    return all(_is_summary(block) for block in content)


def _is_summary(block: Any) -> bool:
    match block:
        case {"type": "compaction", "content": str(summary)}:
            return bool(summary)
    return False


def _tool_change_blocks(blocks: list[Any]) -> Iterator[Json]:
    """Yields the blocks that add or remove a tool. A compaction holds those that it replaced."""
    for block in blocks:
        match block:
            case {"type": "tool_addition" | "tool_removal"}:
                yield block
            case {"type": "compaction", "tool_changes": list(replaced)}:
                yield from _tool_change_blocks(replaced)
