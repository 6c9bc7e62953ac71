"""Finds the lines of a private key, each by itself, so that every line keeps its prefix."""

import re
from collections.abc import Iterator

from geminibridge.detection.findings import LinearPattern, SecretSpan
from geminibridge.detection.values import looks_generated

_MARKERS = LinearPattern(r"-----(BEGIN|END) [A-Z0-9 ]*PRIVATE KEY( BLOCK)?-----|Private-Lines: \d+")
_LONGEST_KEY = 20_000  # characters, with what a tool puts before each line
_LONGEST_GAP = 300  # between two lines, for a header or a path
_BASE64 = r"(?:[A-Za-z0-9+/=]|\\/|\\u00(?:2[BbFf]|3[Dd]))"  # some JSON escapes the symbols
# The letter of an escape such as \n is not part of it.
_FULL_LINE = re.compile(rf"(?<!\\)(?!=){_BASE64}{{40,}}+")
_LINE_BREAK = re.compile(r"\n|\\n")
_END_OF_A_LINE = re.compile(rf"(?<![A-Za-z0-9+/\\])(?!=)({_BASE64}++)(?:\\r|\W)*+$")
_LINE_NUMBER = re.compile(r"\d{1,7}")


def find_private_keys(text: str) -> Iterator[SecretSpan]:
    """A key may lack either marker, as when a tool shows only the head or the tail of a file."""
    markers = list(_MARKERS.spans(text))
    for index, (start, end) in enumerate(markers):
        is_in_diff = text[start - 1 : start] == "+"
        if not _is_end(text, start):
            next_marker = markers[index + 1][0] if index + 1 < len(markers) else len(text)
            lines = _lines_after(text, end, min(next_marker, end + _LONGEST_KEY))
        elif index == 0 or _is_end(text, markers[index - 1][0]):
            earlier_marker = markers[index - 1][1] if index else 0
            lines = _lines_before(text, max(earlier_marker, start - _LONGEST_KEY), start)
        else:
            continue
        for number, (line_start, line_end) in enumerate(lines):
            sign = 1 if is_in_diff and text[line_start] == "+" else 0
            if line_start + sign < line_end:
                yield SecretSpan(line_start + sign, line_end, None if number else "private key")


def _is_end(text: str, marker: int) -> bool:
    return text.startswith("-----END", marker)


def _full_lines(text: str, start: int, end: int) -> list[tuple[int, int]]:
    runs = _FULL_LINE.finditer(text, start, end)
    return [run.span() for run in runs if looks_generated(run[0]) or "AAAA" in run[0]]


def _lines_after(text: str, start: int, limit: int) -> list[tuple[int, int]]:
    lines = []
    position = start
    for line in _full_lines(text, start, limit):
        if line[0] - position > _LONGEST_GAP:
            break
        lines.append(line)
        position = line[1]
    is_closed = limit - position <= _LONGEST_GAP and _is_end(text, limit)
    return [*lines, *_short_last_line(text, position, limit)] if lines and is_closed else lines


def _lines_before(text: str, limit: int, end: int) -> list[tuple[int, int]]:
    lines: list[tuple[int, int]] = []
    position = end
    for line in reversed(_full_lines(text, limit, end)):
        if position - line[1] > _LONGEST_GAP:
            break
        lines.append(line)
        position = line[0]
    lines.reverse()
    return [*lines, *_short_last_line(text, lines[-1][1], end)] if lines else []


def _short_last_line(text: str, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Finds what is left of a key between its last full line and its end marker."""
    breaks = list(_LINE_BREAK.finditer(text, start, end))
    if len(breaks) == 1:
        return  # all that follows is the prefix of the marker's own line
    if breaks:
        start = breaks[0].end()
        end = breaks[1].start()
    rest = _END_OF_A_LINE.search(text[start:end])
    if rest and not _LINE_NUMBER.fullmatch(rest[1]):
        yield start + rest.start(1), start + rest.end(1)
