"""Anthropic's tools and its `tool_choice`."""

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


SPELLING = Spelling(
    tools={
        **dict.fromkeys(("function", "custom"), Function),
        "(?i)web_search.*": WebSearch,
        "(?i)web_fetch.*": WebFetch,
    }
)
