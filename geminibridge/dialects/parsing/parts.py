"""Reads a message's content: text, files, tool calls and their results.

Each type of part has one function, which `PART_READERS` at the end lists. One part of a request
may become several parts of a conversation, or none.
"""

import json
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Annotated, Any

from pydantic import PlainValidator

from geminibridge.core.conversation import Json, Text, ToolCall, ToolResult, tool_message
from geminibridge.core.trace import note_change
from geminibridge.dialects.parsing import unreadable
from geminibridge.dialects.parsing.unreadable import Position
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.media import SEND_THE_DATA, read_file
from geminibridge.dialects.shared.messages import Parts, flatten_parts, with_labels
from geminibridge.dialects.shared.tools import flat_name

PartReader = Callable[[Json, Position], Parts]

# The fields in which a part may wrap its file: Anthropic's, then OpenAI's, then Gemini's.
_FILE_WRAPPERS = (
    "source",
    *("image_url", "image", "file", "input_audio", "audio_url", "video_url"),
    *("inlineData", "inline_data", "fileData"),
)
# By a word in the part's type, for an address that does not show what it leads to.
_DEFAULT_MIME_TYPES = {
    "image": "image/jpeg",
    "screenshot": "image/png",
    "audio": "audio/wav",
    "video": "video/mp4",
}
_STILL_RUNNING = "(This call is still running. More of its result comes in a later message.)"


def read_content(content: Any, position: Position) -> list[Parts]:
    """Reads a string, a part or a list of parts. Returns what each part became."""
    if isinstance(content, str):
        return [(Text(content),)]
    if not isinstance(content, list | dict):
        raise ValueError("must be a string or an array")
    groups = []
    for index, part in enumerate(_as_list(content)):
        with wire.inside(index):
            groups.append(_read_part(part, position))
    return groups


def read_content_field(fields: Json, name: str, position: Position) -> Parts:
    """Reads the content in an object's field, which may be absent."""
    if fields.get(name) is None:
        return ()
    with wire.inside(name):
        return flatten_parts(read_content(fields[name], position))


def read_output_field(fields: Json, name: str, position: Position) -> Parts:
    """Reads a tool's output in an object's field, which may be absent, or may be any JSON."""
    if fields.get(name) is None:
        return ()
    with wire.inside(name):
        return flatten_parts(read_content(_output_as_content(fields[name]), position))


def first_present(fields: Json, *names: str) -> str:
    """Returns the first of a field's names that an object has a value for, or else the first."""
    for name in names:
        if fields.get(name) is not None:
            return name
    return names[0]


def tool_message_content(content: Any) -> Any:
    """Prepares a tool message's content, which is either result parts or the output itself."""
    if isinstance(content, str):
        return content
    has_results = any(_has_type(part, _RESULT_READERS) for part in _as_list(content))
    return content if has_results else _output_as_content(content)


def call_name(namespace: str | None, name: str) -> str:
    """Returns the name of an earlier call. A broken stream can leave one that has none."""
    if not name:
        note_change('A tool call had no name, and was sent as "unnamed".')
        name = "unnamed"
    return flat_name(namespace, name)


def _read_part(part: Any, position: Position) -> Parts:
    if isinstance(part, str):
        return (Text(part),)
    if not isinstance(part, dict):
        raise ValueError("must be an object")
    part_type = part.get("type") or _guess_type(part)
    if not isinstance(part_type, str):
        raise unreadable.missing_type_error(PART_READERS)
    if part_type not in PART_READERS:
        return _read_unsupported(part, part_type, position)

    read = PART_READERS[part_type]
    try:
        return read(part, position)
    except ValueError:
        if read is _read_file and position is Position.HISTORY:
            return (unreadable.omission_note(part_type),)
        raise


def _guess_type(part: Json) -> str:
    has_file = not part.keys().isdisjoint(_FILE_WRAPPERS)
    return "image_url" if has_file else "text"


def _read_unsupported(part: Json, part_type: str, position: Position) -> Parts:
    """Reads an unknown part for its text, if it has any. Any other is left out, or refused."""
    content = unreadable.content_of_unknown_type(part)
    if content and part_type not in UNSUPPORTED_PARTS:
        unreadable.note_read_as_text(part_type)
        return (Text(content if isinstance(content, str) else _to_json(part)),)
    if position is Position.HISTORY:
        return (unreadable.omission_note(part_type),)
    raise unreadable.unsupported_type_error(part_type, PART_READERS, UNSUPPORTED_PARTS)


def _output_as_content(output: Any) -> list[Any]:
    """Keeps a list of content parts, and turns any other JSON that a tool returned into text."""
    items = _as_list(output)
    if all(_is_output_part(item) for item in items):
        return items
    # As JSON text, a picture beside an unknown block would reach the model as base64.
    if any(_holds_a_file(item) for item in items):
        return [item if _is_output_part(item) else _to_json(item) for item in items]
    return [_to_json(output)]


def _is_output_part(item: Any) -> bool:
    return isinstance(item, str) or _has_type(item, _OUTPUT_READERS)


def _holds_a_file(item: Any) -> bool:
    is_file_part = _has_type(item, PART_READERS) and PART_READERS[item["type"]] is _read_file
    return is_file_part and not item.keys().isdisjoint((*_FILE_WRAPPERS, "data", "file_data"))


def _has_type(item: Any, types: Collection[str]) -> bool:
    item_type = item.get("type") if isinstance(item, dict) else None
    return isinstance(item_type, str) and item_type in types


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _to_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


class _TextFields(wire.Wire):
    text: str = wire.any_of("text", "refusal", "tool_name")

    @classmethod
    def normalize(cls, fields: Json) -> Json:
        """Reads a bare `type` as empty text, which is how some serializers write that."""
        is_bare = fields.keys() - {"cache_control"} == {"type"}
        return {"text": ""} if is_bare else fields


def _read_text(part: Json, _: Position) -> Parts:
    return (Text(_TextFields.model_validate(part).text),)


class _FileFields(wire.Wire):
    type: str = ""
    data: str | None = wire.any_of(
        "data", "url", "file_data", "file_url", "base64", "fileUri", default=None
    )
    mime_type: str | None = wire.any_of(
        "media_type", "mime_type", "mimeType", "mediaType", default=None
    )
    filename: str = wire.any_of("filename", "displayName", "display_name", default="")
    title: str = ""
    context: str = ""
    format: str | None = None  # OpenAI's, for audio, as in "wav"
    source_type: str = ""  # Anthropic's, for a document that is plain text or a list of parts

    def stated_mime_type(self) -> str | None:
        if self.mime_type or not self.format:
            return self.mime_type
        return self.format if "/" in self.format else f"audio/{self.format}"

    def default_mime_type(self) -> str:
        for word, mime_type in _DEFAULT_MIME_TYPES.items():
            if word in self.type:
                return mime_type
        return "application/pdf"


def _read_file(part: Json, position: Position) -> Parts:
    """Reads a picture, a document, a sound or a video, from its data or its public address."""
    fields = _unwrap_file(part)
    file = _FileFields.model_validate(fields)
    inner_parts = read_output_field(fields, "content", position)
    content: Parts
    if file.source_type == "content":
        content = tuple(
            replace(inner, is_file=True) if isinstance(inner, Text) else inner
            for inner in inner_parts
        )
    elif file.data is None:
        raise ValueError(f"holds no data, and {SEND_THE_DATA}")
    elif file.source_type == "text":
        content = (Text(file.data, is_file=True),)
    else:
        stated = file.stated_mime_type()
        default = file.default_mime_type()
        content = (read_file(file.data, stated, default, file.filename),)
    return with_labels(content, name=file.filename, title=file.title, context=file.context)


def _unwrap_file(part: Json) -> Json:
    """Returns a part's fields together with those of the file that it wraps, if it wraps one."""
    wrapped = part.get(first_present(part, *_FILE_WRAPPERS))
    if wrapped is None:
        wrapped = {}
    elif not isinstance(wrapped, dict):
        wrapped = {"data": wrapped}
    return {**part, **wrapped, "type": part.get("type"), "source_type": wrapped.get("type")}


class _CallFields(wire.Wire):
    id: str = wire.any_of("id", "toolCallId", default="")
    name: wire.NameOrEmpty = wire.any_of("name", "toolName", default="")
    arguments: wire.Arguments = wire.any_of("input", "arguments", "args", default={})
    toolset_name: str | None = None


def _read_call(part: Json, _: Position) -> Parts:
    """Reads Anthropic's `tool_use`, or a call of the AI SDK's or LangChain's."""
    call = _CallFields.model_validate(part)
    return (ToolCall(call.id, call_name(call.toolset_name, call.name), call.arguments),)


class _AnsweredCall(wire.Wire):
    call_id: str = wire.any_of("tool_use_id", "tool_call_id", "toolCallId", default="")
    name: wire.NameOrEmpty = wire.any_of("name", "toolName", default="")


class _Outcome(wire.Wire):
    is_error: bool = False
    status: str = "completed"

    @classmethod
    def normalize(cls, fields: Json) -> Json:
        return {**fields, "is_error": True} if fields.get("status") == "failed" else fields


def _read_result(part: Json, position: Position) -> Parts:
    """Reads Anthropic's `tool_result`, or the AI SDK's."""
    call = _AnsweredCall.model_validate(part)
    output = read_output_field(part, first_present(part, "content", "output", "result"), position)
    outcome = _Outcome.model_validate(part)
    if outcome.status == "running":
        output += (Text(_STILL_RUNNING),)
    return tool_message(ToolResult(call.call_id, call.name, "", outcome.is_error), output).parts


def _read_fetched_page(part: Json, position: Position) -> Parts:
    """Reads a page from Anthropic's web fetch. Skips one that the bridge wrote, which is empty."""
    match part:
        case {"content": {"content": {"source": {"data": data}} as document}} if data:
            return read_output_field({"document": document}, "document", position)
    return ()


class _SummaryFields(wire.Wire):
    content: str = ""


def _read_summary(part: Json, _: Position) -> Parts:
    """Reads what stands for the earlier messages, after one of Anthropic's compactions."""
    summary = _SummaryFields.model_validate(part).content
    return (Text(summary),) if summary else ()


class _EncryptedFields(wire.Wire):
    encrypted_content: str


def _read_encrypted_content(part: Json, _: Position) -> Parts:
    """Reads one agent's words to another. Codex labels them so even if nothing encrypted them."""
    content = _EncryptedFields.model_validate(part).encrypted_content
    if content.startswith("gAAAAA"):  # all that OpenAI encrypts begins so
        note_change("Content that only OpenAI can decrypt was replaced by a note.")
        return (Text("[Encrypted content, which cannot be read here]"),)
    return (Text(content),)


def _read_as_json(part: Json, _: Position) -> Parts:
    return (unreadable.as_json_text(part),)


def _skip(_part: Json, _position: Position) -> Parts:
    """Skips a summary of thoughts, or of a hosted tool's work. The model has no use for it."""
    return ()


# The parts that a tool's output may hold too.
_OUTPUT_READERS: dict[str, PartReader] = {
    "text": _read_text,
    "input_text": _read_text,
    "output_text": _read_text,
    "refusal": _read_text,
    "image_url": _read_file,
    "image": _read_file,
    "input_image": _read_file,
    "file": _read_file,
    "input_file": _read_file,
    "computer_screenshot": _read_file,
    "input_audio": _read_file,
    "audio": _read_file,
    "audio_url": _read_file,
    "video_url": _read_file,
    "video": _read_file,
    "input_video": _read_file,
    "tool_reference": _read_text,
    "document": _read_file,
    "search_result": _read_as_json,
    "browser_state": _read_as_json,
    "encrypted_content": _read_encrypted_content,
}
_RESULT_READERS: dict[str, PartReader] = {"tool-result": _read_result, "tool_result": _read_result}
PART_READERS: dict[str, PartReader] = {
    **_OUTPUT_READERS,
    **_RESULT_READERS,
    "tool-call": _read_call,
    "tool_call": _read_call,
    "reasoning": _skip,
    "tool_use": _read_call,
    "compaction": _read_summary,
    "advisor_tool_result": _read_as_json,
    "code_execution_tool_result": _read_as_json,
    "bash_code_execution_tool_result": _read_as_json,
    "text_editor_code_execution_tool_result": _read_as_json,
    "tool_search_tool_result": _read_as_json,
    "mcp_tool_result": _read_as_json,
    "mcp_tool_use": _read_as_json,
    "mcp_tool_listing": _read_as_json,
    # The reader of the message also applies these two to the request's tools.
    "tool_addition": _read_as_json,
    "tool_removal": _read_as_json,
    "fallback": _skip,
    "thinking": _skip,
    "redacted_thinking": _skip,
    "server_tool_use": _skip,
    "web_search_tool_result": _skip,  # its text is encrypted
    "web_fetch_tool_result": _read_fetched_page,
}
# The types that the bridge knows and cannot pass on, each with what to do instead.
UNSUPPORTED_PARTS = {"container_upload": "Send the file's data in a document block"}

SystemContent = Annotated[
    list[Parts], PlainValidator(lambda content: read_content(content, Position.CURRENT))
]
