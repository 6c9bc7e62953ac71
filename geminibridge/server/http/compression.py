"""Undoes a body's Content-Encoding, never beyond the size limit."""

import io
import re

from geminibridge.core.errors import InvalidRequest, UnsupportedEncoding

_SUPPORTED = ("gzip", "x-gzip", "deflate", "zstd")


def decompressed(body: bytes, encoding: str, limit: int) -> bytes:
    """Returns at most one byte over `limit`, so that the caller can tell that there was more."""
    import urllib3  # few clients compress, so the start does not pay for it

    if encoding not in _SUPPORTED:
        shown = re.sub(r"[^\w, -]", "", encoding)[:40]
        raise UnsupportedEncoding(
            f"The Content-Encoding {shown} is not supported. Use gzip, deflate, zstd or none."
        )
    headers = {"content-encoding": encoding}
    try:
        return urllib3.HTTPResponse(io.BytesIO(body), headers, preload_content=False).read(
            limit + 1
        )
    except urllib3.exceptions.DecodeError:
        raise InvalidRequest(
            f"The body is not valid {encoding}. Correct or remove Content-Encoding."
        ) from None
