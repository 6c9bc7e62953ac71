"""Whether a request may use the upstream's own search, and its sources as text."""

import re
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import quote

from geminibridge.core.conversation import Conversation
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.events import Source, Sources
from geminibridge.core.trace import note_change

SUFFIX = ":search"
_MOST_LISTED = 10


def with_search_by_name(asked: Conversation) -> Conversation:
    """Turns on search, with the sources listed after the answer.

    A client with no search switch has no place to show sources either.
    """
    return replace(asked, web=frozenset({"search", "fetch"}), lists_sources=not asked.json_output)


def as_allowed(asked: Conversation, *, is_on: bool, is_relayed: bool = False) -> Conversation:
    """Leaves out a search that is turned off, or refuses a request that cannot do without."""
    if is_on or not asked.web:
        return asked
    if is_relayed or "search" in asked.needs():
        raise InvalidRequest(
            "Search is turned off. Leave it out, or set WEB_SEARCH=true.",
            cause="WEB_SEARCH is off",
            param="tools",
        )
    note_change("Search was left out, because WEB_SEARCH is off.")
    return replace(asked, web=frozenset())


def as_markdown(found: Sources) -> str:
    suggested = found.suggestions.links if found.suggestions else ()
    return _listed("Sources", found.sources) + _listed("Search suggestions", suggested)


def _listed(heading: str, links: Sequence[Source]) -> str:
    titles = {source.url: source.title for source in links}
    lines = [
        f"- [{_escaped(title)}]({quote(url, safe=':/?#@!$&*+,;=%')})"
        for url, title in list(titles.items())[:_MOST_LISTED]
    ]
    return f"\n\n{heading}:\n" + "\n".join(lines) if lines else ""


def _escaped(title: str) -> str:
    return re.sub(r"[\\`*_\[\]()<>!&~|$]", r"\\\g<0>", " ".join(title.split())[:200])
