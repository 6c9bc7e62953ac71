"""JSON from outside, made safe to walk and to encode again."""

import codecs
import gc
import json
import re
from typing import Any

import msgspec
from pydantic_core import PydanticSerializationError, to_json

MAX_DEPTH = 100
_MAX_DIGITS = 100
_TOO_LARGE = 10**_MAX_DIGITS
_SHORT_BYTES = 4096
_TO_SHAPE = bytes.maketrans(b"{123456789", b"[000000000")
_TOO_MANY_DIGITS = b"0" * (_MAX_DIGITS + 1)
_DECODER = msgspec.json.Decoder()
_ENCODER = msgspec.json.Encoder()
_ESCAPED_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_HIGH, _LOW = rb"\\ud[89ab][0-9a-f]{2}", rb"\\ud[c-f][0-9a-f]{2}"
_LONE_SURROGATE = re.compile(rb"%b(?!%b)|(?<!%b)%b" % (_HIGH, _LOW, _HIGH, _LOW), re.IGNORECASE)
_POSITION = re.compile(r" \(byte (\d+)\)")


def parse(raw: bytes | bytearray | str) -> Any:
    """Parses JSON, or raises a ValueError whose message quotes nothing from the text."""
    data = raw.encode(errors="replace") if isinstance(raw, str) else raw
    if data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    try:
        document = _decode(data)
    except ValueError:
        if not (repaired := _without_lone_surrogates(data)):
            raise
        document = _decode(repaired)
    if _may_pass_a_limit(data):
        _check_limits(document)
    return document


def encode(document: object) -> bytes:
    """Encodes JSON for a caller: as ASCII, since some split a stream on U+2028 and its kin."""
    try:
        return to_json(document, ensure_ascii=True)
    except PydanticSerializationError:  # a path that is not UTF-8 holds lone surrogates
        return json.dumps(document).encode()


def encode_utf8(document: object) -> bytes:
    """Encodes JSON as UTF-8, so that a body's size does not depend on its alphabet."""
    return _ENCODER.encode(document)


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _without_lone_surrogates(data: bytes | bytearray) -> bytes | None:
    """JavaScript that cuts an emoji in half sends one, which UTF-8 cannot hold."""
    if not _ESCAPED_SURROGATE.search(data):
        return None
    plain = data.replace(rb"\\", rb"\u005c")  # now every backslash begins an escape
    repaired, count = _LONE_SURROGATE.subn(rb"\\ufffd", plain)
    return repaired if count else None


def _decode(data: bytes | bytearray) -> Any:
    try:
        return _DECODER.decode(data)
    except RecursionError:
        raise _too_deep_error() from None
    except msgspec.ValidationError:  # with no types to check, only a number can be invalid
        raise ValueError(f"a number is infinite, or has over {_MAX_DIGITS} digits") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ValueError(_explain(error, data)) from None


def _explain(error: Exception, data: bytes | bytearray) -> str:
    try:
        data.decode()
    except UnicodeDecodeError as undecodable:
        return f"byte {undecodable.start} is not UTF-8"
    position = _POSITION.search(str(error))
    if position is None:
        return "it ends too soon"
    place = int(position[1])
    if data.startswith((b"NaN", b"Infinity"), place):
        return "a number is NaN or infinite"
    line = data.count(b"\n", 0, place) + 1
    column = len(data[data.rfind(b"\n", 0, place) + 1 : place].decode(errors="replace")) + 1
    reason = str(error)[: position.start()].removeprefix("JSON is malformed: ")
    return f"{reason} (line {line}, column {column})"


def _may_pass_a_limit(data: bytes | bytearray) -> bool:
    """Spares most chunks of a stream the walk, which would take longer than parsing them."""
    if len(data) > _SHORT_BYTES:
        return True
    shape = data.translate(_TO_SHAPE)
    return shape.count(b"[") > MAX_DEPTH or _TOO_MANY_DIGITS in shape


def _check_limits(document: Any) -> None:
    """Checks the depth and the integers, a level at a time, with no Python call for each value."""
    level = [document]
    for depth in range(MAX_DEPTH + 1):
        types = set(map(type, level))
        if int in types and any(type(item) is int and abs(item) >= _TOO_LARGE for item in level):
            raise ValueError(f"a number has over {_MAX_DIGITS} digits")
        if dict not in types and list not in types:
            return
        if depth < MAX_DEPTH:
            level = gc.get_referents(*level)  # the items of every list and dict in it
    raise _too_deep_error()


def _too_deep_error() -> ValueError:
    return ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
