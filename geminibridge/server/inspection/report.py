"""Turns a capture into the report that the owner reads."""

from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import groupby

from geminibridge.core import jsontext
from geminibridge.core.conversation import (
    Conversation,
    Json,
    Media,
    Part,
    Text,
    ToolCall,
    ToolResult,
)
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Output, TextDelta, ThoughtDelta
from geminibridge.core.token_estimates import estimated_tokens
from geminibridge.dialects.shared.bodies import parse_form
from geminibridge.server.inspection.capture import Body, Capture, CapturedAttempt
from geminibridge.server.inspection.redactor import Redactor, decoded_size, media_label

_STREAMS = ("event-stream", "ndjson")


def build_report(capture: Capture, head: Json, own_texts: Set[str], redactor: Redactor) -> Json:
    """`own_texts` are those that the bridge has added to the request."""
    conversation = capture.conversation
    attempts = list(capture.attempts)
    report = {
        "input_tokens": _input_tokens(conversation, attempts) if conversation else None,
        "tools": [asdict(tool) for tool in conversation.tools] if conversation else [],
        "messages": list(_messages(conversation, own_texts)) if conversation else [],
        "client_sent": head | {"body": _readable(capture.client_sent)},
        "attempts": [_attempt(attempt) for attempt in attempts],
        "client_got": _readable(capture.client_got),
    }
    return dict(redactor.document(report))


def _input_tokens(conversation: Conversation, attempts: list[CapturedAttempt]) -> Json:
    """Shares the upstream's count among the parts, by an estimate of each one's size."""
    system = tuple(message for message in conversation.messages if message.role == "system")
    media = [part for part in conversation.parts() if isinstance(part, Media)]
    shares = {
        "system": estimated_tokens(replace(conversation, messages=system, tools=())),
        "tools": estimated_tokens(replace(conversation, messages=())),
        "history": 0,
        "attachments": sum(file.estimated_tokens for file in media),
    }
    estimate = max(estimated_tokens(conversation), 1)
    shares["history"] = max(estimate - sum(shares.values()), 0)
    usages = [attempt.record.usage for attempt in attempts]
    counts = [usage.input for usage in usages if usage and usage.input]
    total = counts[-1] if counts else estimate
    shares = {name: round(share * total / estimate) for name, share in shares.items()}
    largest = max(shares, key=lambda name: shares[name])
    shares[largest] += total - sum(shares.values())  # what rounding has lost
    return {"total": total, "is_counted": bool(counts), **shares}


def _attempt(attempt: CapturedAttempt) -> Json:
    return {
        "provider": attempt.record.provider,
        "model": attempt.record.model,
        "outcome": attempt.record.outcome,
        "http_status": attempt.status,
        "answer": list(_answer(attempt.outputs)),
        "body": _readable(attempt.body),
        "reply": _readable(attempt.reply),
    }


def _answer(outputs: Iterable[Output]) -> Iterator[Json]:
    """Yields an answer's parts, with each run of text or thoughts joined."""
    for kind, run in groupby(outputs, type):
        if kind in (TextDelta, ThoughtDelta):
            text = "".join(getattr(delta, "text", "") for delta in run)
            yield {"type": "text" if kind is TextDelta else "thought", "text": text}
        else:
            yield from (_part(output) for output in run if isinstance(output, ToolCall | Media))


def _messages(conversation: Conversation, own_texts: Set[str]) -> Iterator[Json]:
    """Yields the messages, with what the bridge has added to one as a message of its own."""

    def is_own(part: Part) -> bool:
        return isinstance(part, Text) and part.text in own_texts

    for message in conversation.messages:
        for is_from_bridge, parts in groupby(message.parts, is_own):
            yield {
                "role": message.role,
                "is_from_bridge": is_from_bridge,
                "parts": [_part(part) for part in parts],
            }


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
    raw = bytes(body.kept)
    kind = body.content_type.lower()
    if len(raw) < body.size:
        return f"[{body.size:,} bytes, which is too large to keep]"
    if any(stream in kind for stream in _STREAMS):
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
