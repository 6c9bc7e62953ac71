"""Turns a capture into the document that `geminibridge inspect` and the page show."""

import base64
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import groupby
from typing import Any

import filetype

from geminibridge.core import jsontext
from geminibridge.core.conversation import (
    Conversation,
    Json,
    Media,
    Message,
    Part,
    Text,
    ToolCall,
    ToolResult,
    estimated_tokens,
)
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Output, TextDelta, ThoughtDelta
from geminibridge.core.secrets import BLANK, is_secret_field, redacted
from geminibridge.core.trace import Body, Capture, Send
from geminibridge.dialects.shared.endpoints import parse_form
from geminibridge.server.summary import RequestSummary

_DATA_URL = re.compile(r"data:([\w.+/-]{1,100})(?:;[\w=-]{1,50}){0,3};base64,([\w+/-]*=*)")
# Possessive, since a line end fits two of its parts and backtracking would be quadratic.
_BASE64 = re.compile(r"[\w+/\r\n-]++=*+\s*+", re.ASCII)
_MEDIA_FIELDS = {"data", "file_data", "images", "image", "b64_json", "result", "blob", "url"}
_TYPE_FIELDS = ("mimeType", "mime_type", "media_type", "mediaType", "format", "filename")
_LONGEST_LABEL = 1000  # a label is blanked again for each item of a list beside it
_STREAMS = ("event-stream", "ndjson")


def media_label(kind: str, size: int) -> str:
    return f"[{kind[:100]}, {size:,} bytes]"


def decoded_size(data: str) -> int:
    return len(data.rstrip("=")) * 3 // 4


class Blanker:
    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = set(secrets)

    def text(self, text: str) -> str:
        text = _DATA_URL.sub(lambda found: media_label(found[1], decoded_size(found[2])), text)
        return redacted(text, self._secrets)

    def document(self, value: Any, name: str = "", holder: Json | None = None) -> Any:
        """Returns a copy of some JSON. `value` stands under `name` in the object `holder`."""
        if isinstance(value, dict):
            return {self.text(key): self._field(key, value) for key in value}
        if isinstance(value, list):
            return [self.document(each, name, holder) for each in value]
        if not isinstance(value, str):
            return value
        if name == "arguments":  # a call's, as JSON text
            with suppress(ValueError):
                parsed = jsontext.parse(value)
                if (blanked := self.document(parsed)) != parsed:
                    return jsontext.encode_utf8(blanked).decode()
        if name in _MEDIA_FIELDS and (kind := _media_type(value, name, holder or {})):
            return media_label(self.text(kind), decoded_size(value))
        return self.text(value)

    def _field(self, name: str, holder: Json) -> Any:
        value = holder[name]
        is_schema = isinstance(value, dict) and "type" in value  # it only describes the field
        if is_secret_field(name) and not is_schema:
            return BLANK
        return self.document(value, name, holder)


def _media_type(data: str, field: str, holder: Json) -> str | None:
    """Returns the type of bare base64, by its bytes or its label. Other text has none."""
    if not _BASE64.fullmatch(data):
        return None
    with suppress(ValueError):
        start = base64.urlsafe_b64decode(data[:400].rstrip("=") + "==")
        if len(data) > 40 and (sniffed := filetype.guess_mime(start)):
            return str(sniffed)
    if field in ("images", "b64_json"):
        return "a picture"
    if holder.get("type") == "text":
        return None
    label = next((kind for name in _TYPE_FIELDS if isinstance(kind := holder.get(name), str)), None)
    return "a file" if label and len(label) > _LONGEST_LABEL else label


def outline_of(summary: RequestSummary) -> Json:
    return {
        "request_id": summary.id,
        "time": time.time() - (time.monotonic() - summary.began),
        "client": summary.client,
        "route": summary.route,
        "model": summary.records[0].model if summary.records else None,
        "status": summary.outcome,
        "http_status": summary.status,
        "message": summary.failure.message if summary.failure else None,
        "changes": summary.changes,
    }


def report_of(capture: Capture, head: Json, blanker: Blanker) -> Json:
    asked, sends = capture.conversation, list(capture.sends.values())
    report = {
        "input_tokens": _input_tokens(asked, sends) if asked else None,
        "tools": [asdict(tool) for tool in asked.tools] if asked else [],
        "messages": [_message(message) for message in asked.messages] if asked else [],
        "client_sent": head | {"body": _readable(capture.client_sent)},
        "attempts": [_attempt(send) for send in sends],
        "client_got": _readable(capture.client_got),
    }
    return dict(blanker.document(report))


def _input_tokens(asked: Conversation, sends: list[Send]) -> Json:
    """Shares the upstream's count among the parts, by an estimate of each one's size."""
    bare = replace(asked, tools=())
    system = replace(bare, messages=tuple(m for m in asked.messages if m.role == "system"))
    shares = {
        "system": estimated_tokens(system),
        "tools": estimated_tokens(replace(asked, messages=())),
        "history": 0,
        "attachments": sum(p.estimated_tokens for p in asked.parts() if isinstance(p, Media)),
    }
    estimate = max(estimated_tokens(asked), 1)
    shares["history"] = max(estimate - sum(shares.values()), 0)
    counts = [send.attempt.usage.input for send in sends if send.attempt.usage]
    counted = next(filter(None, reversed(counts)), None)
    total = counted or estimate
    shares = {name: round(share * total / estimate) for name, share in shares.items()}
    shares[max(shares, key=shares.__getitem__)] += total - sum(shares.values())
    return {"total": total, "is_counted": counted is not None, **shares}


def _attempt(send: Send) -> Json:
    attempt = send.attempt
    return {
        "provider": attempt.provider,
        "model": attempt.model,
        "outcome": attempt.outcome,
        "http_status": send.status,
        "answer": list(_answer(send.outputs)),
        "body": _readable(send.body),
        "reply": _readable(send.reply),
    }


def _answer(outputs: Iterable[Output]) -> Iterator[Json]:
    for kind, run in groupby(outputs, type):
        if kind in (TextDelta, ThoughtDelta):
            text = "".join(getattr(each, "text", "") for each in run)
            yield {"type": "text" if kind is TextDelta else "thought", "text": text}
        else:
            yield from (_part(each) for each in run if isinstance(each, ToolCall | Media))


def _message(message: Message) -> Json:
    return {"role": message.role, "parts": [_part(part) for part in message.parts]}


def _part(part: Part) -> Json:
    match part:
        case Text(text):
            return {"type": "text", "text": text}
        case Media():
            return {"type": "media", "text": _label(part)}
        case ToolCall(_, name, arguments):
            return {"type": "call", "name": name, "arguments": arguments}
        case ToolResult(_, name, text, _, media):
            return {"type": "result", "name": name, "text": "\n".join([text, *map(_label, media)])}


def _label(media: Media) -> str:
    if media.url:
        return f"[{media.mime_type}, at {media.url}]"
    return media_label(media.mime_type, decoded_size(media.base64))


def _readable(body: Body) -> object:
    """Returns a body as JSON, as a stream's list of documents, as text, or by type and size."""
    raw, kind = bytes(body.kept), body.content_type.lower()
    if len(raw) < body.size:
        return f"[{body.size:,} bytes, which is too large to keep]"
    if any(each in kind for each in _STREAMS):
        lines = (line.removeprefix(b"data:").strip() for line in raw.split(b"\n"))
        return [_json_or_text(line) for line in lines if line and not line.startswith(b"event:")]
    if kind.startswith("multipart/"):
        with suppress(BridgeError):
            return parse_form(raw, body.content_type)
    if kind.startswith(("multipart/", "audio/", "image/")):
        return media_label(kind.partition(";")[0], body.size)
    return _json_or_text(raw)


def _json_or_text(raw: bytes) -> object:
    try:
        return jsontext.parse(raw)
    except ValueError:
        return raw.decode(errors="replace")
