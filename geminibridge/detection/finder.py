"""The one definition of a secret, for masking, the inspector and the logs."""

import json
from collections.abc import Callable, Collection
from urllib.parse import quote

from geminibridge.detection.assignments import find_assignments, find_in_field
from geminibridge.detection.colours import find_between_colours
from geminibridge.detection.commands import find_in_commands
from geminibridge.detection.findings import Kind, SecretSpan
from geminibridge.detection.private_keys import find_private_keys
from geminibridge.detection.shapes import find_in_addresses, find_shapes

_SHORTEST_TEXT = 12  # that can hold both a secret and what shows it to be one


def find_secrets(text: str, field: str = "") -> list[SecretSpan]:
    """Returns what the rules find. `field` is the name that the whole text stands under, if any.

    The findings may overlap. The first rule to find a place gives it its kind.
    """
    findings = find_between_colours(text, _find_by_rules) if len(text) >= _SHORTEST_TEXT else []
    if field and (whole := find_in_field(field, text)) and not _holds_private_key(text, whole):
        findings.append(whole)
    return findings


def _find_by_rules(text: str) -> list[SecretSpan]:
    # A private key that is given to a name is found line by line, and keeps its markers.
    named = [span for span in find_assignments(text) if not _holds_private_key(text, span)]
    return [
        *find_private_keys(text),
        *find_shapes(text),
        *find_in_addresses(text),
        *find_in_commands(text),
        *named,
    ]


def replace_findings(
    text: str, findings: list[SecretSpan], replace: Callable[[str, Kind | None], str]
) -> str:
    """Returns the text with what `replace` makes of each secret and its kind."""
    pieces = []
    position = 0
    for start, end, kind in _merged(findings):
        pieces += [text[position:start], replace(text[start:end], kind)]
        position = end
    return "".join([*pieces, text[position:]])


def _merged(findings: list[SecretSpan]) -> list[SecretSpan]:
    """Puts findings in order, and joins those that overlap, so that no part of one is left out."""
    result: list[SecretSpan] = []
    for finding in sorted(findings, key=lambda finding: finding.start):
        if result and finding.start < result[-1].end:
            result[-1] = result[-1]._replace(end=max(result[-1].end, finding.end))
        else:
            result.append(finding)
    return result


class KnownValues:
    """Finds any of some values in a text, in one pass."""

    def __init__(self, values: Collection[str]) -> None:
        from ahocorasick_rs import AhoCorasick, MatchKind  # most commands never need it

        spellings = {spelling for value in values for spelling in _spellings_of(value)}
        self._matcher = AhoCorasick(spellings, MatchKind.LeftmostLongest, store_patterns=False)

    def find(self, text: str) -> list[SecretSpan]:
        matches = self._matcher.find_matches_as_indexes(text)
        return [SecretSpan(start, end, "known value") for _, start, end in matches]


def _spellings_of(value: str) -> list[str]:
    """Returns a value as it is, and as JSON or an address would spell it."""
    in_json = json.dumps(value)[1:-1]
    return [value, in_json, in_json.replace("/", "\\/"), quote(value, safe="")]


def _holds_private_key(text: str, finding: SecretSpan) -> bool:
    return text.find("PRIVATE KEY-----", finding.start, finding.end) >= 0
