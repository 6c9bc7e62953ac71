"""Visits the texts of a conversation, and of an answer that arrives in pieces."""

import base64
import codecs
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, assert_never

from geminibridge.core.conversation import (
    Conversation,
    Gap,
    JsonOutput,
    Media,
    MediaTask,
    Message,
    Part,
    Speech,
    Text,
    Tool,
    ToolCall,
    ToolResult,
    Transcript,
)

# In a schema or a tool's declaration, the values of these are the caller's own text.
_TEXT_IN_A_SCHEMA = frozenset(
    {"description", "title", "default", "const", "enum", "example", "examples"}
)
_MEDIA_TYPE = re.compile(r"(?i)(image/(?!svg)|audio/|video/|application/(pdf|vnd\.|msword))")
_UTF_16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_LONGEST_PLAIN_FIELD_NAME = 16  # a longer one may be data


class Rewrite(Protocol):
    def __call__(self, text: str, field: str = "", /) -> str:
        """`field` is the name that the text stands under, in the caller's or the model's JSON."""


class TextStream(Protocol):
    """Rewrites one text that comes in pieces. It may hold an end back for the next piece."""

    def feed(self, piece: str) -> str: ...

    def flush(self) -> str:
        """Returns what is still held back, since the text has ended."""


class TextStreams:
    """The texts of one answer that are under way, each under a key of its own."""

    def __init__(
        self, new_stream: Callable[[], TextStream], rewrite_argument: Rewrite | None = None
    ) -> None:
        self.rewrite_argument: Rewrite = rewrite_argument or self.rewrite  # for a tool call's texts
        self._new_stream = new_stream
        self._open: dict[Hashable, TextStream] = {}

    def feed(self, key: Hashable, piece: str) -> str:
        if key not in self._open:
            self._open[key] = self._new_stream()
        return self._open[key].feed(piece)

    def flush(self, key: Hashable) -> str:
        stream = self._open.pop(key, None)
        return stream.flush() if stream else ""

    def rewrite(self, whole_text: str, _field: str = "") -> str:
        stream = self._new_stream()
        return stream.feed(whole_text) + stream.flush()


def rewrite_strings(value: Any, rewrite: Rewrite, field: str = "") -> Any:
    """Returns a copy of some JSON with every string value rewritten, and any long field name."""
    if isinstance(value, str):
        return rewrite(value, field)
    if isinstance(value, list):
        return [rewrite_strings(item, rewrite, field) for item in value]
    if not isinstance(value, dict):
        return value
    rewritten = {}
    for name, item in value.items():
        new_name = rewrite(name) if len(name) > _LONGEST_PLAIN_FIELD_NAME else name
        rewritten[new_name] = rewrite_strings(item, rewrite, _meaning_of(name, value))
    return rewritten


def _meaning_of(name: str, holder: dict[str, Any]) -> str:
    """Returns a field's name, or for the value of a pair such as a variable, the pair's name."""
    if name not in ("value", "Value"):
        return name
    names = (holder.get(field) for field in ("name", "Name", "key", "Key"))
    return next((stated for stated in names if isinstance(stated, str)), name)


def rewrite_schema(value: Any, rewrite: Rewrite) -> Any:
    """Returns a copy of a tool or a schema, with its descriptions and its values rewritten."""
    if isinstance(value, list):
        return [rewrite_schema(item, rewrite) for item in value]
    if not isinstance(value, dict):
        return value
    rewritten = dict(value)
    for name, item in value.items():
        if name in _TEXT_IN_A_SCHEMA:
            rewritten[name] = rewrite_strings(item, rewrite)
        elif not isinstance(item, str):
            rewritten[name] = rewrite_schema(item, rewrite)
    return rewritten


def rewrite_file(mime_type: str, data: str, rewrite: Rewrite) -> str:
    """Rewrites a file that is in base64, unless it is a picture, a recording or a document."""
    if _MEDIA_TYPE.match(mime_type):
        return data
    try:
        raw = base64.urlsafe_b64decode(data + "==")  # it takes the standard alphabet too
    except ValueError:
        return rewrite(data)  # the upstream will refuse it, but only once it has been sent
    # Latin-1 keeps every byte, and agrees with any usual encoding on what a secret is made of.
    for encoding in ("utf-16" if raw.startswith(_UTF_16_MARKS) else "utf-8", "latin-1"):
        with suppress(UnicodeDecodeError):
            text = raw.decode(encoding)
            break
    rewritten = rewrite(text)
    if rewritten == text:
        return data
    return base64.b64encode(rewritten.encode(encoding, "replace")).decode()


def rewrite_conversation(conversation: Conversation, rewrite: Rewrite) -> Conversation:
    tools = tuple(
        Tool(tool.name, rewrite(tool.description), rewrite_schema(tool.parameters, rewrite))
        for tool in conversation.tools
    )
    sampling = conversation.sampling
    if sampling.stop:
        sampling = replace(sampling, stop=tuple(map(rewrite, sampling.stop)))
    output = conversation.json_output
    gap = conversation.infill
    task = conversation.media_task
    return replace(
        conversation,
        messages=tuple(_rewrite_message(message, rewrite) for message in conversation.messages),
        tools=tools,
        sampling=sampling,
        json_output=JsonOutput(rewrite_schema(output.schema, rewrite)) if output else None,
        infill=_rewrite_gap(gap, rewrite) if gap else None,
        media_task=_rewrite_task(task, rewrite) if task else None,
    )


def _rewrite_message(message: Message, rewrite: Rewrite) -> Message:
    """Copies only what changes, since a long history seldom does."""
    parts = tuple([_rewrite_part(part, rewrite) for part in message.parts])
    return message if parts == message.parts else replace(message, parts=parts)


def _rewrite_part(part: Part, rewrite: Rewrite) -> Part:
    match part:
        case ToolResult(media=media) if media:
            media = tuple(_rewrite_media(file, rewrite) for file in media)
            return replace(part, text=rewrite(part.text), media=media)
        case Text() | ToolResult():
            text = rewrite(part.text)
            return part if text == part.text else replace(part, text=text)
        case ToolCall():
            arguments = rewrite_strings(part.arguments, rewrite)
            return part if arguments == part.arguments else replace(part, arguments=arguments)
        case Media():
            return _rewrite_media(part, rewrite)
        case _:
            assert_never(part)


def _rewrite_media(file: Media, rewrite: Rewrite) -> Media:
    return replace(file, base64=rewrite_file(file.mime_type, file.base64, rewrite))


def _rewrite_gap(gap: Gap, rewrite: Rewrite) -> Gap:
    return Gap(rewrite(gap.prefix), rewrite(gap.suffix), rewrite(gap.context), rewrite(gap.marked))


def _rewrite_task(task: MediaTask, rewrite: Rewrite) -> MediaTask:
    if isinstance(task, Speech):
        return replace(task, style=rewrite(task.style))
    if isinstance(task, Transcript):
        return replace(task, hint=rewrite(task.hint), keywords=tuple(map(rewrite, task.keywords)))
    return task
