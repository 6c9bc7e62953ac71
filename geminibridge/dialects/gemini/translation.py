"""Translates a request for a provider other than Google."""

from dataclasses import replace
from typing import Annotated, Any, Literal, NoReturn

from pydantic import BeforeValidator

from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Json,
    JsonOutput,
    Media,
    Message,
    Sampling,
    Tool,
    ToolChoice,
    ToolResult,
)
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.trace import note_change, note_names
from geminibridge.dialects.gemini.request import (
    Content,
    ContentPart,
    Fields,
    Function,
    GenerateRequest,
    Repeated,
)
from geminibridge.dialects.shared import media, wire
from geminibridge.dialects.shared.parts import Parts, with_labels
from geminibridge.dialects.shared.wire import AnyEffort, effort_for_budget, nearest
from geminibridge.vendors.options import in_camel_case

_HARMLESS_IN_A_PART = {"thoughtSignature", "partMetadata", "mediaResolution"}


class _Thinking(Fields):
    thinking_level: AnyEffort = None
    thinking_budget: wire.Integer | None = None
    include_thoughts: bool = False

    def effort(self) -> Effort | None:
        return effort_for_budget(self.thinking_budget) or self.thinking_level


class _Config(Fields):
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.Integer | None = None
    max_output_tokens: wire.Count | None = None
    stop_sequences: wire.Stops = []
    seed: wire.Integer | None = None
    presence_penalty: wire.Penalty | None = None
    frequency_penalty: wire.Penalty | None = None
    candidate_count: wire.Integer = 1
    response_modalities: Repeated[str] = []
    response_logprobs: bool = False
    response_mime_type: str = "text/plain"
    response_schema: Json | None = None
    response_json_schema: Json | None = None
    response_format: Json = {}
    thinking_config: _Thinking = _Thinking()


class _Calling(Fields):
    mode: Annotated[
        Literal["auto", "any", "none"],
        nearest("functionCallingConfig.mode", ("auto", "any", "none"), {}, "auto"),
        BeforeValidator(str),  # it may be a number
    ] = "auto"
    allowed_function_names: Repeated[str] = []


class _ToolConfig(Fields):
    function_calling_config: _Calling = _Calling()


class _Settings(Fields):
    generation_config: _Config = _Config()
    tool_config: _ToolConfig = _ToolConfig()


def translated(request: GenerateRequest, model: str) -> Conversation:
    """Returns the request as a conversation. What only Google can do is refused by name."""
    settings = _Settings.read(
        {"generationConfig": request.generation_config, "toolConfig": request.tool_config}
    )
    config, calling = settings.generation_config, settings.tool_config.function_calling_config
    _refuse_googles_own(request, config)
    unread = [*request.others, *config.others, *settings.tool_config.others, *calling.others]
    note_names(
        "Fields that only Google takes", unread + ["serviceTier"] * bool(request.service_tier)
    )
    messages = [_message(each, f"contents[{at}]") for at, each in enumerate(request.contents)]
    if system := request.system_instruction:
        messages.insert(0, replace(_message(system, "systemInstruction"), role="system"))
    allowed, thinking = calling.allowed_function_names, config.thinking_config
    return Conversation(
        model,
        tuple(messages),
        Sampling(
            config.temperature,
            config.top_p,
            config.top_k,
            config.max_output_tokens,
            wire.stop_sequences(config.stop_sequences),
            config.seed,
            config.presence_penalty,
            config.frequency_penalty,
            cap_includes_reasoning=True,
        ),
        tuple(_tool(f) for f in request.functions if f.name in allowed or not allowed),
        ToolChoice("required" if calling.mode == "any" else calling.mode),
        _json_output(config),
        thinking.effort(),
    )


def wants_thoughts(request: GenerateRequest) -> bool:
    thinking = in_camel_case(request.generation_config).get("thinkingConfig")
    return isinstance(thinking, dict) and bool(in_camel_case(thinking).get("includeThoughts"))


def _refuse(what: str) -> NoReturn:
    raise InvalidRequest(
        f"{what[:100]} works only where the request goes to Google as it came. Leave it out, or "
        "pick a Gemini model on the cli, gemini-api or vertex provider.",
        cause="the request cannot be translated",
    )


def _refuse_googles_own(request: GenerateRequest, config: _Config) -> None:
    used = {
        **{f"The tool {name}": True for name in request.hosted_tools},
        "cachedContent": request.cached_content,
        "candidateCount": config.candidate_count > 1,
        "responseModalities": {each.upper() for each in config.response_modalities} - {"TEXT"},
        "responseLogprobs": config.response_logprobs,
        "responseFormat": config.response_format,
        f"The responseMimeType {config.response_mime_type}": config.response_mime_type
        not in ("text/plain", "application/json"),
    }
    for what in filter(used.get, used):
        _refuse(what)


def _message(content: Content, source: str) -> Message:
    for part in content.parts:
        for name in sorted(part.others.keys() - _HARMLESS_IN_A_PART):
            _refuse(f"{name} in {source}")
    said = [part for part in content.parts if not part.thought]
    if len(said) < len(content.parts):
        note_change("Earlier thoughts were left out.")
    parts = tuple(each for part in said for each in _checked(part, source))
    return Message(content.neutral_role, parts, source)


def _checked(sent: ContentPart, source: str) -> Parts:
    part = sent.outline()
    if isinstance(part, ToolResult):
        return (replace(part, media=tuple(_checked_media(each, source) for each in part.media)),)
    if not isinstance(part, Media):
        return (part,)
    name = sent.inline_data.others.get("displayName", "") if sent.inline_data else ""
    return with_labels((media.text_or_media(_checked_media(part, source)),), name=str(name))


def _checked_media(part: Media, source: str) -> Media:
    if part.url is not None:
        _refuse(f"fileData in {source}")
    try:
        return media.inline(part.base64, part.mime_type)
    except ValueError as error:
        raise InvalidRequest(f"inlineData in {source} {error}.", param=source) from None


def _tool(function: Function) -> Tool:
    schema = function.parameters_json_schema or _json_schema(function.parameters)
    if not isinstance(schema, dict | None):
        raise InvalidRequest("parametersJsonSchema must be an object.", param="tools")
    return Tool(function.name, function.description, schema)


def _json_output(config: _Config) -> JsonOutput | None:
    schema = config.response_json_schema or _json_schema(config.response_schema)
    return JsonOutput(schema) if schema or config.response_mime_type == "application/json" else None


def _json_schema(schema: Any) -> Any:
    """Turns Google's kind of schema, with its types in capitals, into JSON Schema."""
    if not isinstance(schema, dict):
        return schema
    fields = in_camel_case(schema)
    fields.pop("propertyOrdering", None)
    is_nullable = fields.pop("nullable", False)
    for name, value in fields.items():
        if name == "type" and isinstance(value, str):
            fields[name] = [value.lower(), "null"] if is_nullable else value.lower()
        elif name == "items":
            fields[name] = _json_schema(value)
        elif name == "anyOf" and isinstance(value, list):
            fields[name] = [_json_schema(each) for each in value]
        elif name == "properties" and isinstance(value, dict):
            fields[name] = {key: _json_schema(each) for key, each in value.items()}
        elif name.startswith(("min", "max")) and isinstance(value, str) and value.isdecimal():
            fields[name] = int(value[:18])  # Google's JSON has whole numbers as strings
    return fields
