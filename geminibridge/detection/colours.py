"""Finds secrets in a terminal's output, whose colour codes stand between a name and its value."""

import re
from bisect import bisect_right
from collections.abc import Callable

from geminibridge.detection.findings import SecretSpan

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]{0,30}[mK]")


def find_between_colours(text: str, find: Callable[[str], list[SecretSpan]]) -> list[SecretSpan]:
    """Searches the text without its codes, and returns the places in the text with them."""
    if "\x1b[" not in text:
        return find(text)
    places = [0]  # where each code stood, in the plain text
    removed = [0]  # up to and with that code
    for code in _COLOUR_CODE.finditer(text):
        places.append(code.start() - removed[-1])
        removed.append(removed[-1] + len(code[0]))

    def original(place: int) -> int:
        return place + removed[bisect_right(places, place) - 1]

    spans = find(_COLOUR_CODE.sub("", text))
    return [SecretSpan(original(start), original(end - 1) + 1, kind) for start, end, kind in spans]
