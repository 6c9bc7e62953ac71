"""Anthropic's messages, which can change the tools and the effort in the middle of a chat."""

from collections.abc import Iterator
from typing import Any

from geminibridge.core.conversation import Json, Message
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import WireMessage
from geminibridge.dialects.shared.spelling import Spelling
from geminibridge.dialects.shared.tools import NamedTool
from geminibridge.dialects.shared.tuning import AnyEffort
from geminibridge.dialects.shared.updates import Update


class _ChangedTool(wire.Wire):
    name: str = ""
    definition: NamedTool | None = None

    @property
    def meant(self) -> str:
        return (self.definition.name or self.definition.type) if self.definition else self.name


class _ToolChange(wire.Wire):
    type: str
    tool: _ChangedTool


class _OutputConfig(wire.Wire):
    effort: AnyEffort = None


def _tool_changes(blocks: Any) -> Iterator[Json]:
    """Yields the blocks that add or remove a tool. A compaction holds those that it replaced."""
    for block in blocks if isinstance(blocks, list) else ():
        if isinstance(block, dict):
            if block.get("type") in ("tool_addition", "tool_removal"):
                yield block
            elif block.get("type") == "compaction":
                yield from _tool_changes(block.get("tool_changes"))


class Turn(WireMessage):
    tool_changes: list[_ToolChange] | None = None
    output_config: _OutputConfig | None = None
    clear_at: str = "never"

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        if isinstance(blocks := fields.get("content"), list):
            fields = {**fields, "tool_changes": list(_tool_changes(blocks)) or None}
        return super().rearranged(fields)

    def neutral(self) -> Message:
        message = super().neutral()
        lasts_one_turn = self.role == "system" and self.clear_at == "next_user_message"
        if not (self.tool_changes or self.output_config or lasts_one_turn):
            return message
        changes = self.tool_changes or []
        return Update(
            message.role,
            message.parts,
            tools=tuple(each.tool.definition for each in changes[::-1] if each.tool.definition),
            is_offered=tuple((each.tool.meant, each.type == "tool_addition") for each in changes),
            effort=self.output_config.effort if self.output_config else None,
            lasts_one_turn=lasts_one_turn,
        )


SPELLING = Spelling(items={"message": Turn})
