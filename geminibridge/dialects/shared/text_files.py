"""Tells a text file from a binary one, and reads it."""

import re

import charset_normalizer

from geminibridge.core.trace import note_change

# Logs hold tabs, escapes and the like, and an old DOS file ends with 0x1a.
_BINARY = re.compile(r"[\x00-\x06\x0e-\x19]|\x1a(?!\Z)")
_STATED = re.compile(r'charset="?(?!utf-?8|us-ascii)([\w-]+)', re.IGNORECASE)
# Offered more code pages, the library takes "café" for Cyrillic.
_USUAL_ENCODINGS = ["utf_16", "utf_32", "cp1252"]


def text_in(raw: bytes, label: str = "", *, only_utf_8: bool = False) -> str | None:
    """Returns a file's text, or None if it is not a text file. `label` may state a charset."""
    try:
        text, encoding = raw.decode(), ""
    except UnicodeDecodeError:
        encodings = _STATED.findall(label) or _USUAL_ENCODINGS
        best = not only_utf_8 and charset_normalizer.from_bytes(raw, cp_isolation=encodings).best()
        if not best:
            return None
        text, encoding = str(best), best.encoding
    if _BINARY.search(text):
        return None
    if encoding:
        note_change(f"A text file that is not UTF-8 was read as {encoding}.")
    return text.removeprefix("\ufeff")
