"""Undoes a body's Content-Encoding, never beyond the size limit."""

import gzip
import io
import re
import sys
import zlib

from geminibridge.core.errors import InvalidRequest, UnsupportedEncoding

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


def decoded(body: bytes, encoding: str, limit: int) -> bytes:
    """At most one byte over `limit`, so that the caller can tell that there was more."""
    try:
        match encoding:
            case "gzip" | "x-gzip":
                return gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
            case "zstd":
                return zstd.ZstdFile(io.BytesIO(body)).read(limit + 1)
            case "deflate":
                has_header = body[:1] == b"\x78"  # some clients leave it out
                return zlib.decompressobj(15 if has_header else -15).decompress(body, limit + 1)
    except (OSError, EOFError, zlib.error, zstd.ZstdError):
        raise InvalidRequest(
            f"The body is not valid {encoding}. Correct or remove Content-Encoding."
        ) from None
    shown = re.sub(r"[^\w, -]", "", encoding)[:40]
    raise UnsupportedEncoding(
        f"The Content-Encoding {shown} is not supported. Use gzip, deflate, zstd or none."
    )
