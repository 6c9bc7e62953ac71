"""Reads a message's content, in any dialect's spelling: clients mix them on every route."""

import json
from typing import Annotated, Any

from pydantic import AliasChoices, BeforeValidator, Field

from geminibridge.core.conversation import Part, Text, ToolCall, ToolResult, tool_message
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.media import SEND_THE_DATA, media_from

Parts = tuple[Part, ...]


def joined(content: list[Parts]) -> Parts:
    return tuple(part for parts in content for part in parts)


def any_of(*names: str, default: Any = ...) -> Any:
    return Field(default, validation_alias=AliasChoices(*names))


class _Text(wire.Wire):
    text: str = any_of("text", "refusal", "tool_name")

    def neutral(self) -> Parts:
        return (Text(self.text),)


class _Skipped(wire.Wire):
    """A summary of thoughts, or of what a vendor's own tool did. The model has no use for it."""

    def neutral(self) -> Parts:
        return ()


_HOLDERS = (
    *("source", "image_url", "image", "file", "input_audio", "audio_url", "video_url"),
    *("inlineData", "inline_data", "fileData"),
)
_USUAL_TYPES = {"image": "image/jpeg", "audio": "audio/wav", "video": "video/mp4"}


class _Media(wire.Wire):
    """Every spelling has the data or an address, in the part itself or one level down."""

    type: str = ""
    source_type: str = ""
    data: str | None = any_of(
        "data", "file_data", "url", "file_url", "fileUri", "base64", default=None
    )
    mime_type: str | None = any_of("media_type", "mime_type", "mimeType", "mediaType", default=None)
    format: str | None = None

    @classmethod
    def rearranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        inner: Any = next((fields[name] for name in _HOLDERS if name in fields), {})
        inner = inner if isinstance(inner, dict) else {"data": inner}
        return {**fields, **inner, "type": fields.get("type"), "source_type": inner.get("type")}

    def neutral(self) -> Parts:
        if self.data is None:
            raise ValueError(f"holds no data, and {SEND_THE_DATA}")
        if self.source_type == "text":
            return (Text(self.data),)
        usual = next((mime for kind, mime in _USUAL_TYPES.items() if kind in self.type), None)
        stated = self.mime_type
        if self.format and not stated:
            stated = self.format if "/" in self.format else f"audio/{self.format}"
        return (media_from(self.data, stated, usual or "application/pdf"),)


class _Call(wire.Wire):
    id: str = any_of("id", "toolCallId", default="")
    name: wire.Name = any_of("name", "toolName")
    arguments: wire.Arguments = any_of("input", "arguments", "args", default={})

    def neutral(self) -> Parts:
        return (ToolCall(self.id, self.name, self.arguments),)


_CONTENT: dict[str, type[wire.Wire]] = {
    **dict.fromkeys(("text", "input_text", "output_text", "refusal", "tool_reference"), _Text),
    **dict.fromkeys(
        ("image_url", "image", "input_image", "file", "input_file", "document"), _Media
    ),
    **dict.fromkeys(("input_audio", "audio", "audio_url"), _Media),
    **dict.fromkeys(("video_url", "video", "input_video"), _Media),
}


def _kind_of_untyped(part: dict[str, Any]) -> str:
    return "file" if part.keys() & set(_HOLDERS) else "text"


def _as_result(value: Any) -> Any:
    """A tool may return any JSON. Only a list of content parts is read as parts."""
    items = value if isinstance(value, list) else [value]
    is_content = all(
        isinstance(item, str)
        or (
            isinstance(item, dict)
            and isinstance(kind := item.get("type"), str)
            and kind in _CONTENT
        )
        for item in items
    )
    return items if is_content else [json.dumps(value, ensure_ascii=False)]


ResultContent = Annotated[
    list[Annotated[Parts, wire.by_type(_CONTENT)]], BeforeValidator(_as_result)
]


class _Result(wire.Wire):
    call_id: str = any_of("tool_use_id", "tool_call_id", "toolCallId", default="")
    content: ResultContent = any_of("content", "output", "result", default=[])
    is_error: bool = False

    def neutral(self) -> Parts:
        result = ToolResult(self.call_id, "", "", self.is_error)
        return tool_message(result, joined(self.content)).parts


_PARTS: dict[str, type[wire.Wire]] = {
    **_CONTENT,
    **dict.fromkeys(("tool_use", "tool-call", "tool_call"), _Call),
    **dict.fromkeys(("tool_result", "tool-result"), _Result),
    **dict.fromkeys(("thinking", "redacted_thinking", "reasoning", "server_tool_use"), _Skipped),
    **dict.fromkeys(("web_search_tool_result", "web_fetch_tool_result"), _Skipped),
}


def _listed(content: Any) -> Any:
    if not isinstance(content, str | list | dict):
        raise ValueError("must be a string or an array")
    return content if isinstance(content, list) else [content]


MessageContent = Annotated[
    list[Annotated[Parts, wire.by_type(_PARTS, _kind_of_untyped)]], BeforeValidator(_listed)
]


def as_result_if_tool(fields: dict[str, Any]) -> dict[str, Any]:
    content = fields.get("content")
    items = content if isinstance(content, list) else [content]
    has_results = any(
        isinstance(item, dict) and item.get("type") in ("tool_result", "tool-result")
        for item in items
    )
    if content is None or has_results:
        return fields
    return {**fields, "content": _as_result(content)}
