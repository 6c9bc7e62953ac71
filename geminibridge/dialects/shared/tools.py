"""Reads tools and the choice among them, in any dialect's spelling."""

import re
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from geminibridge.core import jsontext
from geminibridge.core.conversation import Conversation, Json, Tool, ToolChoice, Web
from geminibridge.core.errors import InvalidRequest
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.parts import any_of

_FREE_TEXT = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}
_CLIENTS_OWN = ("function", "custom", "namespace")
_GOOGLES_OWN = (
    *("googleSearch", "google_search", "googleSearchRetrieval", "google_search_retrieval"),
    *("urlContext", "url_context", "codeExecution"),
)
_WEB: dict[Web, str] = {"search": r"web_search|google_?search", "fetch": r"web_fetch|url_?context"}


def flat_name(namespace: str | None, name: str) -> str:
    return f"{namespace}__{name}" if namespace else name


@dataclass(frozen=True)
class DeclaredTool:
    """A tool, with what it takes to answer a call in the form that it was declared in."""

    tool: Tool
    name: str
    namespace: str | None
    takes_free_text: bool


class _Grammar(wire.Wire):
    syntax: str = ""
    definition: str = ""

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return inner if isinstance(inner := fields.get("grammar"), dict) else fields


class WireTool(wire.Wire):
    type: str = "function"
    name: wire.Name | None = None
    description: str = ""
    parameters: Json | None = any_of(
        "parameters", "input_schema", "inputSchema", "parametersJsonSchema", default=None
    )
    strict: bool | None = None
    format: _Grammar | None = None
    tools: list["WireTool"] = any_of("tools", "functionDeclarations", default=[])
    allowed_domains: Any = None
    blocked_domains: Any = None
    filters: Any = None
    size: Any = None  # of a picture

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        hosted = [{"type": name} for name in _GOOGLES_OWN if name in fields]
        if hosted or "functionDeclarations" in fields:  # Google's form has several in one
            functions = fields.get("functionDeclarations", [])
            return {
                "type": "group",
                "tools": [*functions, *hosted] if isinstance(functions, list) else functions,
            }
        inner = fields.get("function") or fields.get("custom")
        return {**inner, "type": fields.get("type")} if isinstance(inner, dict) else fields

    @property
    def is_hosted(self) -> bool:
        """It would run on its vendor's servers."""
        return self.type not in (*_CLIENTS_OWN, "group")

    @property
    def web(self) -> Web | None:
        """Gemini cannot keep to some domains, so a tool that asks for that is not one it has."""
        filters = self.filters.values() if isinstance(self.filters, dict) else ()
        if self.allowed_domains or self.blocked_domains or any(filters):
            return None
        return next((kind for kind, name in _WEB.items() if re.match(name, self.type, re.I)), None)

    def hosted(self) -> list["WireTool"]:
        return [self] if self.is_hosted else [each for tool in self.tools for each in tool.hosted()]

    def declared(self, namespace: str | None = None) -> list[DeclaredTool]:
        if self.type in ("namespace", "group"):
            return [each for tool in self.tools for each in tool.declared(self.name)]
        if self.is_hosted or self.name is None:
            return []
        schema = jsontext.without_nulls(self.parameters or {}) or None
        tool = Tool(flat_name(namespace, self.name), self.description, schema)
        # Anthropic's `custom` is a function, and has a schema. OpenAI's takes free text.
        takes_free_text = self.type == "custom" and self.parameters is None
        if takes_free_text:
            tool = replace(tool, parameters=_FREE_TEXT)
            if self.format and self.format.definition:
                grammar = (
                    f"`input` follows this {self.format.syntax} grammar:\n{self.format.definition}"
                )
                tool = replace(tool, description=f"{self.description}\n\n{grammar}")
        return [DeclaredTool(tool, self.name, namespace, takes_free_text)]


def _named_if_own(tool: WireTool) -> WireTool:
    if tool.type in _CLIENTS_OWN and tool.name is None:
        raise ValueError("has no name")
    for inner in tool.tools:
        _named_if_own(inner)
    return tool


Tools = list[Annotated[WireTool, AfterValidator(_named_if_own)]]


class WireChoice(wire.Wire):
    type: Literal[
        "auto", "none", "required", "any", "function", "tool", "custom", "allowed_tools"
    ] = "function"
    name: wire.Name | None = None
    mode: Literal["auto", "required"] = "auto"
    tools: list[WireTool] = []
    disable_parallel_tool_use: bool = False

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if str(fields.get("type")).startswith(("web_search", "image_generation")):
            return {"type": "auto"}
        inner = fields.get("function") or fields.get("custom") or fields.get("allowed_tools")
        return {**fields, **inner} if isinstance(inner, dict) else fields

    def neutral(self) -> ToolChoice:
        parallel = not self.disable_parallel_tool_use
        match self.type:
            case "function" | "tool" | "custom":
                return ToolChoice("required", self.name, parallel)
            case "allowed_tools":
                return ToolChoice(self.mode)
            case "any":
                return ToolChoice("required", None, parallel)
        return ToolChoice(self.type, None, parallel)


def _named_if_one(choice: WireChoice) -> WireChoice:
    if choice.type in ("function", "tool", "custom") and choice.name is None:
        raise ValueError("must name the tool")
    return choice


Choice = Annotated[
    WireChoice,
    AfterValidator(_named_if_one),
    BeforeValidator(lambda choice: {"type": choice} if isinstance(choice, str) else choice),
]


def declared_in(tools: list[WireTool]) -> dict[str, DeclaredTool]:
    """By the name that the model sees. Upstreams refuse a name twice, so the first one counts."""
    declared: dict[str, DeclaredTool] = {}
    for each in (each for tool in tools for each in tool.declared()):
        declared.setdefault(each.tool.name, each)
    return declared


def with_tools(
    base: Conversation, tools: list[WireTool], choice: WireChoice | None, *, parallel: bool = True
) -> Conversation:
    if not (tools or choice):
        return base
    own = [each.tool for each in declared_in(tools).values()]
    hosted = [each for tool in tools for each in tool.hosted()]
    # Agents list a hosted tool beside their own, and do without it. Alone, it is the point.
    if not own and (lacking := [tool.type for tool in hosted if not tool.web]):
        raise InvalidRequest(
            f"tools: {lacking[0][:40]!r} runs on its vendor's servers. Of those the bridge has web "
            "search and fetch, with no domain filter. Declare it as a function that you run.",
            param="tools",
        )
    if choice and choice.type == "allowed_tools":
        allowed = declared_in(choice.tools)
        own = [tool for tool in own if tool.name in allowed]
    chosen = choice.neutral() if choice else ToolChoice()
    web = base.web | {tool.web for tool in hosted if tool.web}
    is_for_web = chosen.name in {tool.name for tool in hosted if tool.web} - {None} or not own
    if web and chosen.mode == "required" and is_for_web:  # Gemini cannot be made to search
        chosen = ToolChoice()
    chosen = replace(chosen, parallel=chosen.parallel and parallel)
    return replace(base, tools=tuple(own), tool_choice=chosen, web=web)
