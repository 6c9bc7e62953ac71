"""Reads a tool's own id for its conversation, which `launch` prints in the line that resumes."""

import re
from collections.abc import Mapping
from functools import cache

from geminibridge import tools
from geminibridge.tools.resuming import ResumeRules

_ID = re.compile(r"[A-Za-z0-9][\w-]{0,99}", re.ASCII)  # it must never read as an option


def conversation_id_in(headers: Mapping[str, str]) -> str | None:
    for rules in _rules_with_a_header():
        found = headers.get(rules.id_header, "")
        is_side_request = any(
            name in headers and re.search(pattern, headers[name])
            for name, pattern in rules.side_request.items()
        )
        if _ID.fullmatch(found) and not is_side_request:
            return found
    return None


@cache
def _rules_with_a_header() -> list[ResumeRules]:
    return [tool.resume for tool in tools.launchable() if tool.resume.id_header]
