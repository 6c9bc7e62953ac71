"""Media, inline or by public address. The bridge fetches no URL and opens no path for a caller."""

import base64
import binascii
import ipaddress
import mimetypes
import re
from contextlib import suppress
from urllib.parse import urlsplit

from geminibridge.core.conversation import Media
from geminibridge.core.errors import ModelError

SEND_THE_DATA = (
    "the bridge fetches no URL and opens no file. Send the data as base64, or a public address"
)
_MIME_TYPE = re.compile(r"[a-z0-9][a-z0-9.+-]{0,60}/[a-z0-9][a-z0-9.+-]{0,100}")
_URL_OR_PATH = re.compile(r"[a-z][a-z0-9+.-]*:[/\\]|[^\n]{0,1000}\.\w{2,5}\Z", re.IGNORECASE)
_YOUTUBE = re.compile(r"https://((www|m)\.)?(youtube\.com|youtu\.be)/", re.IGNORECASE)
_PRIVATE_NAME = re.compile(r"\.(localhost|local|internal|lan|home\.arpa)\.?\Z")
_TO_STANDARD = str.maketrans("-_", "+/", " \t\r\n=")
_SIGNATURES = {
    rb"\x89PNG": "image/png",
    rb"\xff\xd8\xff": "image/jpeg",
    rb"GIF8": "image/gif",
    rb"RIFF....WEBP": "image/webp",
    rb"....ftyp(hei[cx]|mif1)": "image/heic",
    rb"%PDF": "application/pdf",
    rb"RIFF....WAVE": "audio/wav",
    rb"ID3|\xff[\xf2\xf3\xfa\xfb]": "audio/mpeg",
    rb"\xff[\xf1\xf9]": "audio/aac",
    rb"fLaC": "audio/flac",
    rb"....ftypM4A": "audio/mp4",
}
# These hold sound or video, so here the label comes first.
_CONTAINERS = {
    rb"OggS": "audio/ogg",
    rb"\x1a\x45\xdf\xa3": "video/webm",
    rb"....ftyp": "video/mp4",
}


def media_from(data: str, mime_type: str | None, usual_type: str) -> Media:
    """Raises a ValueError that continues the field's name."""
    if data[:8].lower() != "https://" or not _is_public(data):
        return inline(data, mime_type)
    if _YOUTUBE.match(data):
        return Media("video/mp4", url=data)
    guessed, _ = mimetypes.guess_type(urlsplit(data).path)
    is_of_that_kind = guessed and (usual_type == "application/pdf" or guessed[:5] == usual_type[:5])
    return Media(mime_type or (guessed if guessed and is_of_that_kind else usual_type), url=data)


def _is_public(url: str) -> bool:
    """Google could not reach any other, and should not learn of it."""
    parts = urlsplit(url)
    host = parts.hostname or ""
    if parts.username or len(url) > 8192 or re.search(r"\s", url):
        return False
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_global
    return "." in host.strip(".") and not _PRIVATE_NAME.search(host)


def inline(data: str, mime_type: str | None = None) -> Media:
    """Takes a data: URL or bare base64."""
    if data[:5].lower() == "data:":
        header, _, data = data[5:].partition(",")
        if not header.lower().endswith(";base64"):
            raise ValueError("must be base64, as in data:image/png;base64,...")
        mime_type = header.partition(";")[0] or mime_type
    elif _URL_OR_PATH.match(data):
        raise ValueError(f"is not a public https address, and {SEND_THE_DATA}")
    data = data.translate(_TO_STANDARD)
    data += "=" * (-len(data) % 4)
    try:
        start = base64.b64decode(data, validate=True)[:16]
    except (binascii.Error, ValueError):
        raise ValueError("is not valid base64") from None
    if not start:
        raise ValueError("holds no data")
    # The bytes outrank the label: clients call every picture a PNG, or a JPEG.
    mime_type = _sniffed(start, _SIGNATURES) or (mime_type or "").lower()
    if not mime_type.startswith(("audio/", "video/", "image/")):
        mime_type = _sniffed(start, _CONTAINERS) or mime_type
    if not _MIME_TYPE.fullmatch(mime_type):
        raise ValueError("is of no known format. Send PNG, JPEG, WebP, GIF, HEIC, PDF or WAV")
    return Media(mime_type, data)


def _sniffed(start: bytes, kinds: dict[bytes, str]) -> str | None:
    return next((kind for mark, kind in kinds.items() if re.match(mark, start, re.DOTALL)), None)


def data_url(media: Media) -> str:
    return f"data:{media.mime_type};base64,{media.base64}"


def no_place_for_a_picture() -> ModelError:
    return ModelError(
        "The model answered with a picture, and this route has no place for one. Use "
        "/v1/chat/completions, or pick another model.",
        cause="the route cannot carry a picture",
    )
