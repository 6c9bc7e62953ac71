"""Anthropic's tools and its `tool_choice`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Literal

from geminibridge.core.conversation import Json, ToolChoice, Web
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.spelling import Spelling
from geminibridge.dialects.shared.tools import FunctionTool, WebTool, WireChoice

ChoiceType = Literal["auto", "none", "any", "tool"]


class Function(FunctionTool):
    parameters: Json | None = wire.any_of("input_schema", default=None)


class WebSearch(WebTool):
    allowed_domains: Any = None
    blocked_domains: Any = None

    def limits_domains(self) -> bool:
        return bool(self.allowed_domains or self.blocked_domains) or super().limits_domains()


class WebFetch(WebSearch):
    does: ClassVar[Web] = "fetch"


class Choice(WireChoice):
    disable_parallel_tool_use: bool = False

    def names_a_tool(self) -> bool:
        return self.type == "tool" or super().names_a_tool()

    def neutral(self) -> ToolChoice:
        choice = ToolChoice("required") if self.type == "any" else super().neutral()
        return replace(choice, parallel=not self.disable_parallel_tool_use)


def _objects(value: Any) -> list[Json]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def tool_changes(messages: Any) -> Iterator[tuple[str, Json]]:
    """Yields the type and the tool of each block that adds or removes one, in unread messages."""
    for block in (block for each in _objects(messages) for block in _objects(each.get("content"))):
        for change in (block, *_objects(block.get("tool_changes"))):
            kind, tool = change.get("type"), change.get("tool")
            if kind in ("tool_addition", "tool_removal") and isinstance(tool, dict):
                yield kind, tool


def changed(tools: list[Any], changes: list[tuple[str, Json]]) -> list[Any]:
    """Returns the tools that are left after the changes. A later definition replaces an earlier."""
    defined: dict[str, Json] = {}
    is_offered: dict[str, bool] = {}
    for kind, tool in changes:
        definition = tool.get("definition")
        name = _name_of(definition or tool)
        is_offered[name] = kind == "tool_addition"
        if definition:
            defined[name] = definition
    kept = [tool for tool in tools if _name_of(tool) not in defined]
    return [tool for tool in (*kept, *defined.values()) if is_offered.get(_name_of(tool), True)]


def _name_of(tool: Any) -> str:
    return str(tool.get("name") or tool.get("type")) if isinstance(tool, dict) else ""


SPELLING = Spelling(
    tools={
        **dict.fromkeys(("function", "custom"), Function),
        "(?i)web_search.*": WebSearch,
        "(?i)web_fetch.*": WebFetch,
    }
)
