"""Tells a text file from other data by its content, and decodes it."""

import codecs
import re
from contextlib import suppress

import charset_normalizer

from geminibridge.core.trace import note_change

# Logs hold bells, backspaces and escapes, and a file from DOS may end in Ctrl-Z.
_BINARY = re.compile(r"[\x00-\x06\x0e-\x19]|\x1a(?!\Z)")
# Offered every code page, the library takes a short Western text for Baltic or Arabic.
_ENCODINGS = ["utf_16", "utf_32", "cp1252", "cp1251", "cp932", "gb18030"]
# Accented letters stand among ASCII ones, and the library would take "café" for Cyrillic. Other
# scripts come in runs of high bytes, or in Shift JIS as pairs that begin with these bytes.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}|[\x81-\x83].[\x81-\x83]")
_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
# Python also has codecs that are no character sets, and some of those are very slow.
_STATED = re.compile(
    r"charset=\"?(iso-8859-\d\d?|windows-125\d|koi8-[ru]|big5|gb[k\d]{1,5}|euc-(jp|kr)|shift_jis)",
    re.IGNORECASE,
)


def text_in(raw: bytes, label: str = "", *, only_utf_8: bool = False) -> str | None:
    """Returns a file's text, or None if it is not a text file. `label` may state a charset."""
    try:
        text: str | None = raw.decode()
    except UnicodeDecodeError:
        is_binary = b"\0" in raw and not raw.startswith(_MARKS)
        text = None if only_utf_8 or is_binary else _as_stated(raw, label) or _as_guessed(raw)
    return None if text is None or _BINARY.search(text) else text.removeprefix("\ufeff")


def _as_stated(raw: bytes, label: str) -> str | None:
    if stated := _STATED.search(label):
        with suppress(LookupError, UnicodeDecodeError):
            return raw.decode(stated[1])
    return None


def _as_guessed(raw: bytes) -> str | None:
    is_latin = not (raw.startswith(_MARKS) or _OTHER_SCRIPT.search(raw))
    western = is_latin and charset_normalizer.from_bytes(raw, cp_isolation=["cp1252"])
    best = (western or charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS)).best()
    if best is None:
        return None
    note_change(f"A text file that is not UTF-8 was read as {best.encoding}.")
    return str(best)
