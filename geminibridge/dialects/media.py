"""Inline media. The bridge fetches no URL and opens no path for a caller."""

import base64
import binascii
import re

from geminibridge.core.conversation import Media

SEND_THE_DATA = "the bridge fetches no URL and opens no file. Send the data itself, as base64"
_MIME_TYPE = re.compile(r"[a-z0-9][a-z0-9.+-]{0,60}/[a-z0-9][a-z0-9.+-]{0,100}")
_URL_OR_PATH = re.compile(r"[a-z][a-z0-9+.-]*:[/\\]|[^\n]{0,1000}\.\w{2,5}\Z", re.IGNORECASE)
_TO_STANDARD = str.maketrans("-_", "+/", " \t\r\n=")
_SIGNATURES = {
    rb"\x89PNG": "image/png",
    rb"\xff\xd8\xff": "image/jpeg",
    rb"GIF8": "image/gif",
    rb"RIFF....WEBP": "image/webp",
    rb"....ftyp(hei[cx]|mif1)": "image/heic",
    rb"%PDF": "application/pdf",
    rb"RIFF....WAVE": "audio/wav",
}


def inline(data: str, mime_type: str | None = None) -> Media:
    """Takes a data: URL or bare base64. Raises a ValueError that continues the field's name."""
    if data[:5].lower() == "data:":
        header, _, data = data[5:].partition(",")
        if not header.lower().endswith(";base64"):
            raise ValueError("must be base64, as in data:image/png;base64,...")
        mime_type = header.partition(";")[0] or mime_type
    elif _URL_OR_PATH.match(data):
        raise ValueError(f"is an address, but {SEND_THE_DATA}")
    data = data.translate(_TO_STANDARD)
    data += "=" * (-len(data) % 4)
    try:
        start = base64.b64decode(data, validate=True)[:16]
    except (binascii.Error, ValueError):
        raise ValueError("is not valid base64") from None
    if not start:
        raise ValueError("holds no data")
    # The bytes outrank the label: clients call every picture a PNG, or a JPEG.
    sniffed = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    mime_type = next(sniffed, (mime_type or "").lower())
    if not _MIME_TYPE.fullmatch(mime_type):
        raise ValueError("is of no known format. Send PNG, JPEG, WebP, GIF, HEIC, PDF or WAV")
    return Media(mime_type, data)
