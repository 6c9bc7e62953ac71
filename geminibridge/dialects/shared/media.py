"""Media, inline or by public address. The bridge fetches no URL and opens no path for a caller."""

import base64
import binascii
import ipaddress
import mimetypes
import re
from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import unquote_to_bytes, urlsplit

import filetype
import pybase64
from filetype.types import archive, audio, document, image
from pydantic import PlainValidator

from geminibridge.core.conversation import Media, Text
from geminibridge.core.errors import ModelError
from geminibridge.core.trace import note_change
from geminibridge.system.text import decode

# Logs hold tabs, escapes and the like, and an old DOS file ends with 0x1a.
_BINARY_CHARACTER = re.compile(r"[\x00-\x06\x0e-\x19]|\x1a(?!\Z)")
_STATED_CHARSET = re.compile(r'charset="?(?!utf-?8|us-ascii)([\w-]+)', re.IGNORECASE)
SEND_THE_DATA = (
    "the bridge fetches no URL and opens no file. Send the data as base64, or a public address"
)
_MIME_TYPE = re.compile(r"[a-z0-9][a-z0-9.+-]{0,60}/[a-z0-9][a-z0-9.+-]{0,100}")
_URL_OR_PATH = re.compile(r"[a-z][a-z0-9+.-]*:[/\\]|[^\n]{0,1000}\.\w{2,5}\Z", re.IGNORECASE)
_YOUTUBE = re.compile(r"https://((www|m)\.)?(youtube\.com|youtu\.be)/", re.IGNORECASE)
_PRIVATE_NAME = re.compile(r"\.(localhost|local|internal|lan|home\.arpa)\.?\Z")
_TO_STANDARD_BASE64 = {"-": "+", "_": "/", " ": "", "\t": "", "\r": "", "\n": ""}
_TEXT = "text/plain"
_NO_DATA = re.compile(r"(data:[^,]*,)?")
_MEDIA_LABELS = ("audio/", "video/", "image/", "application/pdf")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1a]")


def decode_text(raw: bytes, label: str = "", *, only_utf_8: bool = False) -> str | None:
    """Returns a file's text, or None if it is not a text file. `label` may state a charset."""
    try:
        if only_utf_8:
            text = raw.decode()
            encoding = "utf-8"
        else:
            text, encoding = decode(raw, _STATED_CHARSET.findall(label) or None)
    except ValueError:
        return None
    if _BINARY_CHARACTER.search(text):
        return None
    if encoding != "utf-8":
        note_change(f"A text file that is not UTF-8 was read as {encoding}.")
    return text.removeprefix("\ufeff")


class _MagicBytes(filetype.Type):  # type: ignore[misc]  # filetype has no annotations
    """Matches the variants of a format that `filetype` does not know."""

    def __init__(self, pattern: bytes) -> None:
        super().__init__(mime=None, extension=None)
        self.match = re.compile(pattern, re.DOTALL).match


# Each format that models take or that can be converted, under the name that they know it by.
_PDF = {archive.Pdf(): "application/pdf"}
_OFFICE_FORMATS = [
    *(document.Docx(), document.Xlsx(), document.Pptx()),
    *(document.Odt(), document.Ods(), document.Odp()),
    *(document.Doc(), document.Xls(), document.Ppt()),
]
_FORMATS = {
    **_PDF,
    image.Png(): "image/png",
    image.Jpeg(): "image/jpeg",
    image.Gif(): "image/gif",
    image.Webp(): "image/webp",
    image.Bmp(): "image/bmp",
    image.Tiff(): "image/tiff",
    image.Avif(): "image/avif",
    image.Heic(): "image/heic",
    _MagicBytes(rb"....ftyp(heix|mif1)"): "image/heic",  # with 10 bits, or as plain HEIF
    audio.Wav(): "audio/wav",
    audio.Mp3(): "audio/mpeg",
    _MagicBytes(rb"\xff\xfa"): "audio/mpeg",  # with checksums
    audio.Aac(): "audio/aac",
    audio.Flac(): "audio/flac",
    audio.M4a(): "audio/mp4",
    **{matcher: matcher.mime for matcher in _OFFICE_FORMATS},
}
# These hold sound or video, so here the label comes first.
_CONTAINERS = {
    audio.Ogg(): "audio/ogg",
    _MagicBytes(rb"\x1a\x45\xdf\xa3"): "video/webm",  # filetype misses one with a padded header
    _MagicBytes(rb"....ftyp"): "video/mp4",  # filetype knows only a few brands
}


def read_file(data: str, mime_type: str | None, default_type: str, name: str) -> Text | Media:
    """Reads an attached file of any type. Whether a model takes it is for its provider to say.

    `default_type` is for an address that does not show what it leads to.
    """
    is_empty = _NO_DATA.fullmatch(data)
    if is_empty and (name or "text/" in f"{mime_type} {data}"):
        return Text("", is_file=True)
    type_by_name, _ = mimetypes.guess_type(name)
    if _is_https(data):
        return read_media(data, mime_type or type_by_name, default_type)
    return text_or_media(read_inline(data, mime_type, type_by_name or "application/octet-stream"))


def text_or_media(media: Media) -> Text | Media:
    """Turns a text file that `read_inline` has read into text, which every model takes."""
    if media.mime_type != _TEXT:
        return media
    return Text(base64.b64decode(media.base64).decode(), is_file=True)


def read_media(data: str, mime_type: str | None, default_type: str) -> Media:
    """Reads base64 or a public address. A ValueError's text is to follow the field's name."""
    if not (_is_https(data) and _is_public(data)):
        return read_inline(data, mime_type)
    if _YOUTUBE.match(data):
        return Media("video/mp4", url=data)
    return Media(mime_type or _guess_type_at(data, default_type), url=data)


def _guess_type_at(url: str, default_type: str) -> str:
    """Goes by the extension, unless that contradicts the kind of media that the part states."""
    guess, _ = mimetypes.guess_type(urlsplit(url).path)
    if guess is None:
        return default_type
    may_be_any_file = default_type == "application/pdf"
    is_same_kind = guess.partition("/")[0] == default_type.partition("/")[0]
    return guess if may_be_any_file or is_same_kind else default_type


def _is_https(data: str) -> bool:
    return data[:8].lower() == "https://"


def _is_public(url: str) -> bool:
    """Says whether an address is public. Google cannot reach another, and should not see it."""
    parts = urlsplit(url)
    host = parts.hostname or ""
    is_malformed = len(url) > 8192 or re.search(r"\s", url)
    if parts.username or is_malformed:
        return False
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_global
    return "." in host.strip(".") and not _PRIVATE_NAME.search(host)


def _split_data_url(url: str) -> tuple[str, str]:
    """Returns a data: URL's label, and its data as base64. Text may be percent-encoded."""
    head, comma, data = url.partition(",")
    label = head[len("data:") :]
    if label.lower().endswith(";base64"):
        return label, data
    if not comma or _rules_out_text(label.partition(";")[0].lower()):
        raise ValueError("must be base64, as in data:image/png;base64,...")
    return label, base64.b64encode(unquote_to_bytes(data)).decode()


def _rules_out_text(mime_type: str) -> bool:
    """Says whether a label rules out text. An SVG's does not, and TypeScript passes for mp2t."""
    return mime_type.startswith(_MEDIA_LABELS) and not mime_type.endswith(("xml", "mp2t"))


def read_inline(data: str, mime_type: str | None = None, if_unknown: str = "") -> Media:
    """Reads a data: URL or bare base64, and finds its format. Any text becomes plain UTF-8."""
    label = mime_type or ""
    if data[:5].lower() == "data:":
        url_label, data = _split_data_url(data)
        if url_label.partition(";")[0]:
            label = url_label
    elif _URL_OR_PATH.match(data):
        raise ValueError(f"is not a public https address, and {SEND_THE_DATA}")
    data = _standard_base64(data)
    raw = _decode_base64(data)
    if not raw:
        raise ValueError("holds no data")
    mime_type = label.partition(";")[0].strip().lower()
    if mime_type in ("", "application/octet-stream"):
        mime_type = if_unknown or mime_type

    # The bytes outrank the label: clients call every picture a PNG, or a JPEG.
    # Text may begin like any format, as "GIFT" does, but of them only a PDF can be all text.
    start = raw[:8192]
    is_binary = _CONTROL_BYTE.search(start)
    if detected := _detect_format(start, _FORMATS if is_binary else _PDF):
        return Media(detected, data)
    text = decode_text(raw, label, only_utf_8=_rules_out_text(mime_type))
    if text is not None:
        return Media(_TEXT, base64.b64encode(text.encode()).decode())
    if mime_type.startswith("text/"):
        mime_type = "application/octet-stream"
    if is_binary and not mime_type.startswith(("audio/", "video/", "image/")):
        mime_type = _detect_format(start, _CONTAINERS) or mime_type
    if not _MIME_TYPE.fullmatch(mime_type):
        raise ValueError("is of no known format. Send PNG, JPEG, WebP, GIF, HEIC, PDF or WAV")
    return Media(mime_type, data)


def _standard_base64(data: str) -> str:
    """Converts base64 that is URL-safe, wrapped or unpadded. Any other is not even copied."""
    for character, replacement in _TO_STANDARD_BASE64.items():
        if character in data:
            data = data.replace(character, replacement)
    if len(data) % 4 or data.endswith("==="):
        data = data.rstrip("=")
        data += "=" * (-len(data) % 4)
    return data


def _decode_base64(data: str) -> bytes:
    try:
        return pybase64.b64decode(data, validate=True)
    except (binascii.Error, ValueError):
        raise ValueError("is not valid base64") from None


def _detect_format(start: bytes, formats: dict[Any, str]) -> str | None:
    return formats.get(filetype.match(start, formats))


def _read_base64_image(value: Any) -> Media:
    if not isinstance(value, str):
        raise ValueError("must be a base64 string")
    return read_media(value, None, "image/jpeg")


Base64Image = Annotated[Media, PlainValidator(_read_base64_image)]


def data_url(media: Media) -> str:
    return f"data:{media.mime_type};base64,{media.base64}"


def no_place_for_a_picture() -> ModelError:
    return ModelError(
        "The model answered with a picture, and this route has no place for one. Use "
        "/v1/chat/completions, or pick another model.",
        cause="the route cannot carry a picture",
    )
