"""Tells a text file from other data by its content, and decodes it."""

import codecs
import re

import charset_normalizer

from geminibridge.core.trace import note_change

# Logs hold bells, backspaces and escapes, and a file from DOS may end in Ctrl-Z.
_BINARY = re.compile(r"[\x00-\x06\x0e-\x19]|\x1a(?!\Z)")
# Offered every code page, the library takes a short Western text for Baltic or Arabic.
_ENCODINGS = ["utf_16", "utf_32", "cp1252", "cp1251", "cp932", "gb18030"]
_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def text_in(raw: bytes, *, only_utf_8: bool = False) -> str | None:
    """Returns a file's text, or None if it is not a text file."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        if only_utf_8 or (b"\0" in raw and not raw.startswith(_MARKS)):
            return None
        best = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS).best()
        if best is None:
            return None
        text = str(best)
        note_change(f"A text file that is not UTF-8 was read as {best.encoding}.")
    return None if _BINARY.search(text) else text.removeprefix("\ufeff")
