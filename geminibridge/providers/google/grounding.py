"""Gathers what Gemini searched for and read, from the chunks of one reply."""

import html
import re
from urllib.parse import quote_plus

from geminibridge.core.conversation import Json
from geminibridge.core.events import Citation, Source, Sources, Suggestions
from geminibridge.providers.shared.failures import count_of, text_of

_WEB_ADDRESS = re.compile(r"https?://", re.IGNORECASE)
_LINK = re.compile(r'<a\s[^<>]*?href="(https://[^"<>]*)"[^<>]*>([^<]*)</a>')


class Grounding:
    def __init__(self) -> None:
        self.queries: dict[str, None] = {}
        self._chunks: list[Json] = []
        self._rendered = ""
        self._supports: list[Json] = []
        self._fetched: dict[str, None] = {}

    def read(self, candidate: Json) -> None:
        metadata = candidate.get("groundingMetadata") or {}
        self.note_queries(metadata.get("webSearchQueries"))
        entry_point = metadata.get("searchEntryPoint") or {}
        self._rendered = text_of(entry_point.get("renderedContent")) or self._rendered
        # A stream either repeats the list so far, or gives only its new entries.
        chunks = list(metadata.get("groundingChunks") or [])
        is_repeated = chunks[: len(self._chunks)] == self._chunks
        self._chunks = chunks if is_repeated else self._chunks + chunks
        self._supports += metadata.get("groundingSupports") or []
        for page in (candidate.get("urlContextMetadata") or {}).get("urlMetadata") or []:
            if page.get("urlRetrievalStatus") == "URL_RETRIEVAL_STATUS_SUCCESS":
                self._fetched[text_of(page.get("retrievedUrl"))] = None

    def note_queries(self, queries: list[str] | None) -> None:
        self.queries |= dict.fromkeys(filter(None, map(text_of, queries or [])))

    def sources(self, answer: str) -> Sources | None:
        found = [_source(chunk.get("web") or {}) for chunk in self._chunks]
        encoded = answer.encode()
        citations = [
            Citation(source, *span)
            for support in self._supports
            if (span := _span(support.get("segment") or {}, encoded))
            for index in support.get("groundingChunkIndices") or []
            if 0 <= index < len(found) and (source := found[index])
        ]
        by_url = {each.url: each for each in found if each}
        fetched = tuple(
            by_url.get(url) or Source(url, url) for url in self._fetched if _WEB_ADDRESS.match(url)
        )
        sources = tuple(dict.fromkeys([*by_url.values(), *fetched]))
        if not (sources or self.queries or self._rendered):
            return None
        cited = tuple(dict.fromkeys(citations))
        return Sources(tuple(self.queries), sources, cited, fetched, self._suggestions())

    def _suggestions(self) -> Suggestions | None:
        """Returns Google's rendering, with its links for clients that show no HTML."""
        links = [Source(*map(html.unescape, each)) for each in _LINK.findall(self._rendered)] or [
            Source(f"https://www.google.com/search?q={quote_plus(query)}", query)
            for query in self.queries
        ]
        return Suggestions(self._rendered, tuple(links)) if self._rendered else None


def _source(web: Json) -> Source | None:
    url = text_of(web.get("uri"))
    return Source(url, text_of(web.get("title")) or url) if _WEB_ADDRESS.match(url) else None


def _span(segment: Json, answer: bytes) -> tuple[int, int] | None:
    """Returns a segment's place in characters.

    Google counts bytes, and sometimes from the start of a later part.
    """
    start, end = count_of(segment.get("startIndex")), count_of(segment.get("endIndex"))
    quoted = text_of(segment.get("text")).encode()
    if quoted and answer[start:end] != quoted and quoted in answer:
        start = answer.find(quoted, start) if quoted in answer[start:] else answer.find(quoted)
        end = start + len(quoted)
    first, last = (len(answer[:offset].decode(errors="ignore")) for offset in (start, end))
    return (first, last) if first <= last else None
