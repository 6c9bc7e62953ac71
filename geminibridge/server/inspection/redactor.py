"""Takes secrets and media out of what the inspector shows."""

import base64
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import filetype

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.secrets import MIN_KNOWN_LENGTH, REDACTED, is_secret_field, redact
from geminibridge.detection.assignments import find_in_field
from geminibridge.policy.masking.placeholders import PLACEHOLDER

_DATA_URL = re.compile(r"data:([\w.+/-]{1,100})(?:;[\w=-]{1,50}){0,3};base64,([\w+/-]*=*)")
# Possessive, since a line end fits two of its parts and backtracking would be quadratic.
_BASE64 = re.compile(r"[\w+/\r\n-]++=*+\s*+", re.ASCII)
_MEDIA_FIELDS = {"data", "file_data", "images", "image", "b64_json", "result", "blob", "url"}
_TYPE_FIELDS = ("mimeType", "mime_type", "media_type", "mediaType", "format", "filename")
_LONGEST_LABEL = 1000  # a label is redacted again for each item of a list beside it


def media_label(kind: str, size: int) -> str:
    return f"[{kind[:100]}, {size:,} bytes]"


def decoded_size(data: str) -> int:
    return len(data.rstrip("=")) * 3 // 4


class Redactor:
    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = set(secrets)
        short = [
            re.escape(secret) for secret in self._secrets if 0 < len(secret) < MIN_KNOWN_LENGTH
        ]
        self._short_secrets = re.compile(rf"(?<!\w)(?:{'|'.join(short)})(?!\w)") if short else None

    def text(self, text: str) -> str:
        text = _DATA_URL.sub(lambda url: media_label(url[1], decoded_size(url[2])), text)
        text = redact(text, self._secrets)
        return self._short_secrets.sub(REDACTED, text) if self._short_secrets else text

    def document(self, value: Any, name: str = "", holder: Json | None = None) -> Any:
        """Returns a copy of some JSON. `value` stands under `name` in the object `holder`."""
        if isinstance(value, dict):
            return {self.text(key): self._field(key, value) for key in value}
        if isinstance(value, list):
            return [self.document(item, name, holder) for item in value]
        if not isinstance(value, str):
            return value
        if name == "arguments":  # a call's, as JSON text
            with suppress(ValueError):
                parsed = jsontext.parse(value)
                if (cleaned := self.document(parsed)) != parsed:
                    return jsontext.encode_utf8(cleaned).decode()
        if name in _MEDIA_FIELDS and (kind := _media_type(value, name, holder or {})):
            return media_label(self.text(kind), decoded_size(value))
        return self.text(value)

    def _field(self, name: str, holder: Json) -> Any:
        value = holder[name]
        is_schema = isinstance(value, dict) and "type" in value  # it only describes the field
        is_placeholder = isinstance(value, str) and PLACEHOLDER.fullmatch(value)
        is_literal = isinstance(value, str) and find_in_field(name, value)
        if is_literal or (is_secret_field(name) and not (is_schema or is_placeholder)):
            return REDACTED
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
    for name in _TYPE_FIELDS:
        if isinstance(label := holder.get(name), str):
            return "a file" if len(label) > _LONGEST_LABEL else label
    return None
