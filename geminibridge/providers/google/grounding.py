"""Collects what Google searched for and read, and where the answer cites it."""

import codecs
import html
import re
from itertools import pairwise
from urllib.parse import quote_plus

from geminibridge.core.conversation import Json
from geminibridge.core.events import Citation, Source, Sources, Suggestions
from geminibridge.providers.shared.replies import count_of, text_of

_WEB_ADDRESS = re.compile(r"https?://", re.IGNORECASE)
_LINK = re.compile(r'<a\s[^<>]*?href="(https://[^"<>]*)"[^<>]*>([^<]*)</a>')


class Grounding:
    def __init__(self) -> None:
        self.queries: dict[str, None] = {}  # an ordered set, like `_fetched`
        self._chunks: list[Json] = []
        self._rendered = ""
        self._supports: list[Json] = []
        self._fetched: dict[str, None] = {}

    def copy(self) -> "Grounding":
        copy = Grounding()
        copy.queries = dict(self.queries)
        copy._chunks = list(self._chunks)
        copy._rendered = self._rendered
        copy._supports = list(self._supports)
        copy._fetched = dict(self._fetched)
        return copy

    def read(self, candidate: Json) -> None:
        if "groundingMetadata" not in candidate and "urlContextMetadata" not in candidate:
            return
        metadata = candidate.get("groundingMetadata") or {}
        self._add_queries(metadata.get("webSearchQueries"))
        entry_point = metadata.get("searchEntryPoint") or {}
        self._rendered = text_of(entry_point.get("renderedContent")) or self._rendered
        # A stream either repeats the list so far, or gives only its new entries.
        chunks = list(metadata.get("groundingChunks") or [])
        is_repeated = chunks[: len(self._chunks)] == self._chunks
        self._chunks += chunks[len(self._chunks) :] if is_repeated else chunks
        self._supports += metadata.get("groundingSupports") or []
        for page in (candidate.get("urlContextMetadata") or {}).get("urlMetadata") or []:
            if page.get("urlRetrievalStatus") == "URL_RETRIEVAL_STATUS_SUCCESS":
                self._fetched[text_of(page.get("retrievedUrl"))] = None

    def read_tool_call(self, part: Json) -> None:
        """Notes the queries of a part, if it is a call to Google's own search."""
        self._add_queries((part.get("toolCall", {}).get("args") or {}).get("queries"))

    def _add_queries(self, queries: list[str] | None) -> None:
        for query in queries or []:
            if text := text_of(query):
                self.queries[text] = None

    def sources(self, answer: str) -> Sources | None:
        listed = [_source(chunk.get("web") or {}) for chunk in self._chunks]
        segments = [support.get("segment") or {} for support in self._supports]
        spans = _spans(segments, answer.encode()) if segments else []
        citations = [
            Citation(source, start, end)
            for support, (start, end) in zip(self._supports, spans, strict=True)
            if start <= end
            for index in support.get("groundingChunkIndices") or []
            if 0 <= index < len(listed) and (source := listed[index])
        ]
        by_url = {source.url: source for source in listed if source}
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
        if not self._rendered:
            return None
        links = [
            Source(html.unescape(url), html.unescape(title))
            for url, title in _LINK.findall(self._rendered)
        ]
        if not links:
            links = [
                Source(f"https://www.google.com/search?q={quote_plus(query)}", query)
                for query in self.queries
            ]
        return Suggestions(self._rendered, tuple(links))


def _source(web: Json) -> Source | None:
    url = text_of(web.get("uri"))
    return Source(url, text_of(web.get("title")) or url) if _WEB_ADDRESS.match(url) else None


def _spans(segments: list[Json], answer: bytes) -> list[tuple[int, int]]:
    """Returns each segment's place in characters.

    Google counts bytes, and sometimes from the start of a later part.
    """
    spans = []
    shift = 0
    for segment in segments:
        start = count_of(segment.get("startIndex"))
        end = count_of(segment.get("endIndex"))
        quoted = text_of(segment.get("text")).encode()
        if quoted and answer[start:end] != quoted:
            # A part's segments are all off by as much, so this seldom has far to look.
            for search_from in (start + shift, start, 0):
                place = answer.find(quoted, max(search_from, 0))
                if place >= 0:
                    shift = place - start
                    start = place
                    end = place + len(quoted)
                    break
        spans.append((start, end))
    characters = _characters_before({offset for span in spans for offset in span}, answer)
    return [(characters[start], characters[end]) for start, end in spans]


def _characters_before(offsets: set[int], answer: bytes) -> dict[int, int]:
    """Counts the whole characters before each offset, in one pass over the answer."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    counts = {0: 0}
    for last, offset in pairwise([0, *sorted(offsets)]):
        counts[offset] = counts[last] + len(decoder.decode(answer[last:offset]))
    return counts
