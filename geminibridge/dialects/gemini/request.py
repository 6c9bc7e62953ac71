"""Reads the outline of a generateContent request. Google validates the rest."""

from typing import Annotated, Any, Self, get_args

from pydantic import Field, model_validator

from geminibridge.core import jsontext
from geminibridge.core.conversation import (
    Conversation,
    Json,
    JsonOutput,
    Media,
    Message,
    Part,
    Role,
    Sampling,
    Text,
    Tier,
    Tool,
    ToolCall,
    ToolResult,
    Web,
)
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.google_fields import GoogleObject
from geminibridge.dialects.shared.wire import Repeated
from geminibridge.vendors import GoogleOptions, in_camel_case

_WEB_TOOLS: dict[str, Web] = {
    "googleSearch": "search",
    "googleSearchRetrieval": "search",
    "enterpriseWebSearch": "search",
    "googleMaps": "search",
    "urlContext": "fetch",
}
_PRICED_TOOLS = {"googleSearch", "urlContext", "codeExecution", "computerUse", "fileSearch"}
_ROLES: dict[str, Role] = {"model": "assistant", "assistant": "assistant"}


class _Blob(GoogleObject):
    mime_type: str = ""
    data: str = ""


class _File(GoogleObject):
    mime_type: str = ""
    file_uri: str = ""


class _FunctionCall(GoogleObject):
    id: str = ""
    name: str = ""
    args: Json = {}


class _FunctionResponse(GoogleObject):
    id: str = ""
    name: str = ""
    response: Any = None
    parts: Repeated["ContentPart"] = []


class ContentPart(GoogleObject):
    text: str | None = None
    thought: bool = False
    inline_data: _Blob | None = None
    file_data: _File | None = None
    function_call: _FunctionCall | None = None
    function_response: _FunctionResponse | None = None

    @model_validator(mode="after")
    def _holds_one_thing(self) -> Self:
        """Refuses a part with two kinds of data, so that the outline cannot miss a file."""
        kinds = (self.inline_data, self.file_data, self.function_call, self.function_response)
        if len([data for data in kinds if data is not None]) > 1:
            raise ValueError("holds more than one kind of data. Give each a part of its own")
        return self

    def outline(self) -> Part:
        if file := self.file_data:  # first, so that no other field hides whose file it is
            return Media(file.mime_type, url=file.file_uri)
        if blob := self.inline_data:
            return Media(blob.mime_type, blob.data)
        if call := self.function_call:
            return ToolCall(call.id, call.name, call.args)
        if result := self.function_response:
            attached = (part.outline() for part in result.parts)
            media = [part for part in attached if isinstance(part, Media)]
            text = jsontext.encode_utf8(result.response).decode()
            return ToolResult(result.id, result.name, text, media=tuple(media))
        return Text(self.text or "")


class Content(GoogleObject):
    role: str = "user"
    parts: Repeated[ContentPart] = []

    @property
    def core_role(self) -> Role:
        return _ROLES.get(self.role.lower(), "user")

    def outline(self, source: str, role: Role | None = None) -> Message:
        parts = tuple(part.outline() for part in self.parts)
        return Message(role or self.core_role, parts, source)


class Function(GoogleObject):
    name: str = ""
    description: str = ""
    parameters: Json | None = None
    parameters_json_schema: Any = None

    def outline(self) -> Tool:
        return Tool(self.name, self.description, self.parameters_json_schema or self.parameters)


class _Tool(GoogleObject):
    function_declarations: Repeated[Function] = []


class _Choices(GoogleObject):
    candidate_count: Annotated[int, Field(ge=0, le=wire.MAX_CHOICES, strict=False)] = 1


class GenerateRequest(GoogleObject):
    contents: Annotated[Repeated[Content], Field(min_length=1)]
    system_instruction: Content | None = None
    tools: Repeated[_Tool] = []
    tool_config: Json = {}
    generation_config: Json = {}
    cached_content: str | None = None
    service_tier: Any = None

    @property
    def hosted_tools(self) -> list[str]:
        return [name for tool in self.tools for name in tool.others]

    @property
    def functions(self) -> list[Function]:
        return [function for tool in self.tools for function in tool.function_declarations]

    @property
    def candidates(self) -> int:
        """Returns how many candidates the request asks for."""
        return _Choices.read(self.generation_config).candidate_count or 1

    @property
    def unpriced(self) -> str:
        """Names a hosted tool that Google bills at a price that the bridge does not know."""
        unknown = sorted(set(self.hosted_tools) - _PRICED_TOOLS)
        return f"the tool {unknown[0][:60]}" if unknown else ""

    def outline(self, model: str) -> Conversation:
        messages = [turn.outline(f"contents[{index}]") for index, turn in enumerate(self.contents)]
        if self.system_instruction:
            messages.insert(0, self.system_instruction.outline("systemInstruction", "system"))
        config = in_camel_case(self.generation_config)
        cap = config.get("maxOutputTokens")
        is_json = config.get("responseMimeType") == "application/json"
        return Conversation(
            model,
            tuple(messages),
            Sampling(max_tokens=cap if isinstance(cap, int) and cap > 0 else None),
            tuple(function.outline() for function in self.functions),
            web=frozenset(_WEB_TOOLS[name] for name in self.hosted_tools if name in _WEB_TOOLS),
            json_output=JsonOutput() if is_json else None,
            tier=tier_named(self.service_tier),
            provider_options=(GoogleOptions(cached_content=self.cached_content),),
        )


def tier_named(name: object) -> Tier | None:
    """Reads a tier in any of Google's spellings, such as SERVICE_TIER_FLEX."""
    return next((tier for tier in get_args(Tier) if tier in str(name).lower()), None)


def wants_thoughts(request: GenerateRequest) -> bool:
    thinking = in_camel_case(request.generation_config).get("thinkingConfig")
    return isinstance(thinking, dict) and bool(in_camel_case(thinking).get("includeThoughts"))
