"""What the model searched for and read, as the blocks of Anthropic's own server tools."""

from collections.abc import Iterator

from geminibridge.core.conversation import Json
from geminibridge.core.events import Citation, Source, Sources, new_id
from geminibridge.dialects.shared.suggestions import suggestions_field


def citation(cited: Citation, answer: str) -> Json:
    return {
        "type": "web_search_result_location",
        "url": cited.source.url,
        "title": cited.source.title,
        "cited_text": answer[cited.start : cited.end],
        "encrypted_index": "",
    }


def uses_and_results(found: Sources) -> Iterator[tuple[Json, Json]]:
    """Yields a call and its result for the search, and for each page that was fetched.

    Google says neither which query found a page nor what it said, so those fields are empty.
    """
    fetched = set(found.fetched)
    searched = [each for each in found.sources if each not in fetched]
    if found.queries or searched or found.suggestions:
        results = [
            {"type": "web_search_result", "url": s.url, "title": s.title, "encrypted_content": ""}
            for s in searched
        ]
        use, result = _pair("web_search", {"query": "; ".join(found.queries)}, results)
        yield use, result | suggestions_field(found)
    for page in found.fetched:
        yield _pair("web_fetch", {"url": page.url}, _fetch_result(page))


def _fetch_result(page: Source) -> Json:
    source = {"type": "text", "media_type": "text/plain", "data": ""}
    document = {"type": "document", "title": page.title, "source": source}
    return {"type": "web_fetch_result", "url": page.url, "content": document}


def _pair(tool: str, arguments: Json, content: object) -> tuple[Json, Json]:
    use = {"type": "server_tool_use", "id": new_id("srvtoolu_"), "name": tool, "input": arguments}
    return use, {"type": f"{tool}_tool_result", "tool_use_id": use["id"], "content": content}
