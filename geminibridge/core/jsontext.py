"""JSON from outside, made safe to walk and to encode again."""

import codecs
import json
import math
import re
from typing import Any

from pydantic_core import to_json

MAX_DEPTH = 100
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_ASCII = json.JSONEncoder(separators=(",", ":"))


def parse(raw: bytes | str) -> Any:
    """Parses JSON, or raises a ValueError whose message quotes nothing from the text."""
    try:
        text = raw if isinstance(raw, str) else raw.removeprefix(codecs.BOM_UTF8).decode()
        document = _DECODER.decode(text)
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"{error.msg} (line {error.lineno}, column {error.colno})") from None
    except RecursionError:
        raise _too_deep() from None
    may_need_repair = _SURROGATE.search(text) or text.count("[") + text.count("{") > MAX_DEPTH
    return _repaired(document, 0) if may_need_repair else document


def encode(document: object) -> bytes:
    """Encodes JSON for a caller: as ASCII, since some split a stream on U+2028 and its kin."""
    return _ASCII.encode(document).encode()


def encode_utf8(document: object) -> bytes:
    """Encodes JSON as UTF-8, so that a body's size does not depend on its alphabet."""
    return to_json(document)


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _finite(literal: str) -> float:
    if not math.isfinite(number := float(literal)):
        raise ValueError("a number is NaN or infinite")
    return number


def _integer(literal: str) -> int:
    if len(literal) > 100:
        raise ValueError("a number has over 100 digits")
    return int(literal)


_DECODER = json.JSONDecoder(parse_constant=_finite, parse_float=_finite, parse_int=_integer)


def _too_deep() -> ValueError:
    return ValueError(f"it is nested more than {MAX_DEPTH} levels deep")


def _repaired(value: Any, depth: int) -> Any:
    """Replaces lone surrogates, and checks the depth.

    JavaScript that cuts an emoji in half sends a lone surrogate, which UTF-8 cannot hold.
    """
    if isinstance(value, str):
        if value.isascii():
            return value
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if not isinstance(value, dict | list):
        return value
    if depth >= MAX_DEPTH:
        raise _too_deep()
    if isinstance(value, list):
        # An embedding has thousands of floats, and a call for each would double the time.
        return [item if type(item) is float else _repaired(item, depth + 1) for item in value]
    return {_repaired(key, depth): _repaired(item, depth + 1) for key, item in value.items()}
