"""Reads a request's outline: its size, tools and files. Google validates the rest."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from geminibridge.core import jsontext
from geminibridge.core.conversation import (
    Conversation,
    Json,
    Media,
    Message,
    Part,
    Role,
    Sampling,
    Text,
    Tool,
    ToolCall,
    ToolResult,
    Web,
)
from geminibridge.core.errors import InvalidRequest
from geminibridge.dialects.shared import wire
from geminibridge.vendors.options import GoogleOptions, in_camel_case

T = TypeVar("T")
# Google reads one value as a list of one.
Repeated = Annotated[list[T], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]

_WEB_TOOLS: dict[str, Web] = {
    "googleSearch": "search",
    "googleSearchRetrieval": "search",
    "enterpriseWebSearch": "search",
    "googleMaps": "search",
    "urlContext": "fetch",
}
_PRICED_TOOLS = {"googleSearch", "urlContext", "codeExecution", "computerUse", "fileSearch"}
_ROLES: dict[str, Role] = {"model": "assistant", "assistant": "assistant"}


class Fields(wire.Wire):
    """One of Google's objects, in either spelling. Unknown fields are kept in `others`."""

    model_config = ConfigDict(alias_generator=to_camel, extra="allow")

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        respelled = in_camel_case(fields)
        if len(respelled) < len(fields):  # Google might read the one that the bridge did not
            raise InvalidRequest("A field is given in both of its spellings. Keep one.")
        return respelled

    @property
    def others(self) -> Json:
        return self.model_extra or {}


class _Blob(Fields):
    mime_type: str = ""
    data: str = ""


class _File(Fields):
    mime_type: str = ""
    file_uri: str = ""


class _Call(Fields):
    id: str = ""
    name: str = ""
    args: Json = {}


class _Result(Fields):
    id: str = ""
    name: str = ""
    response: Any = None
    parts: Repeated["ContentPart"] = []


class ContentPart(Fields):
    text: str | None = None
    thought: bool = False
    inline_data: _Blob | None = None
    file_data: _File | None = None
    function_call: _Call | None = None
    function_response: _Result | None = None

    @model_validator(mode="after")
    def _holds_one_thing(self) -> Self:
        """Refuses a part with two kinds of data, so that the outline cannot miss a file."""
        held = (self.inline_data, self.file_data, self.function_call, self.function_response)
        if sum(each is not None for each in held) > 1:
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
            media = [part for each in result.parts if isinstance(part := each.outline(), Media)]
            text = jsontext.encode_utf8(result.response).decode()
            return ToolResult(result.id, result.name, text, media=tuple(media))
        return Text(self.text or "")


class Content(Fields):
    role: str = "user"
    parts: Repeated[ContentPart] = []

    @property
    def neutral_role(self) -> Role:
        return _ROLES.get(self.role.lower(), "user")

    def outline(self, source: str, role: Role | None = None) -> Message:
        parts = tuple(part.outline() for part in self.parts)
        return Message(role or self.neutral_role, parts, source)


class Function(Fields):
    name: str = ""
    description: str = ""
    parameters: Json | None = None
    parameters_json_schema: Any = None


class _Tool(Fields):
    function_declarations: Repeated[Function] = []


class _Choices(Fields):
    candidate_count: Annotated[int, Field(ge=0, le=wire.MAX_CHOICES, strict=False)] = 1


class GenerateRequest(Fields):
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
        return [each for tool in self.tools for each in tool.function_declarations]

    @property
    def answers(self) -> int:
        """Returns how many candidates the request asks for."""
        return _Choices.read(self.generation_config).candidate_count or 1

    @property
    def unpriced(self) -> str:
        """Names a hosted tool that Google bills at a price that the bridge does not know."""
        unknown = sorted(set(self.hosted_tools) - _PRICED_TOOLS)
        return f"the tool {unknown[0][:60]}" if unknown else ""

    def outline(self, model: str, *, streamed: bool) -> Conversation:
        messages = [each.outline(f"contents[{at}]") for at, each in enumerate(self.contents)]
        if self.system_instruction:
            messages.insert(0, self.system_instruction.outline("systemInstruction", "system"))
        config = in_camel_case(self.generation_config)
        cap = config.get("maxOutputTokens")
        makes_media = config.get("responseModalities") not in (None, [], ["TEXT"])
        return Conversation(
            model,
            tuple(messages),
            Sampling(max_tokens=cap if isinstance(cap, int) and cap > 0 else None),
            tuple(
                Tool(each.name, each.description, each.parameters_json_schema or each.parameters)
                for each in self.functions
            ),
            web=frozenset(_WEB_TOOLS[name] for name in self.hosted_tools if name in _WEB_TOOLS),
            # Google sends nothing of a whole answer until it is done.
            may_be_slow=not streamed or makes_media or "flex" in str(self.service_tier).lower(),
            provider_options=(GoogleOptions(cached_content=self.cached_content),),
        )
