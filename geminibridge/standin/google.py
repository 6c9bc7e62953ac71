"""Google's API as far as the bridge uses it: its paths, its refusals and its reply shapes."""

import base64
import hashlib
import re
from collections.abc import Callable

from geminibridge.standin.habits import Natural, with_habits
from geminibridge.standin.loopback import Received, Reply, json_reply, sse
from geminibridge.standin.rules import Json, lacks_call_ids, objections

_TARGET = re.compile(
    r"/(?P<version>v1beta|v1beta1|v1)/"
    r"(?P<vertex>(projects/[^/]+/locations/[^/]+/)?publishers/google/)?"
    r"models/(?P<model>[\w.-]+):"
    r"(?P<verb>streamGenerateContent\?alt=sse|batchEmbedContents|embedContent)"
)
_STATUS_NAMES = {
    400: "INVALID_ARGUMENT",
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    429: "RESOURCE_EXHAUSTED",
    503: "UNAVAILABLE",
}


def chunk(*parts: Json, finish: str | None = None, **token_counts: int) -> bytes:
    candidate: Json = {"content": {"role": "model", "parts": list(parts) or [{"text": ""}]}}
    if finish is None:
        return sse({"candidates": [candidate]})
    usage = {"promptTokenCount": 7, "candidatesTokenCount": 3, **token_counts}
    return sse({"candidates": [{**candidate, "finishReason": finish}], "usageMetadata": usage})


def inline(mime_type: str, data: bytes) -> Json:
    return {"inlineData": {"mimeType": mime_type, "data": base64.b64encode(data).decode()}}


def grounded(answer: str, quoted: str, url: str, title: str) -> bytes:
    """Makes a search result whose one source supports `quoted`. Offsets count bytes."""
    start = answer.encode().index(quoted.encode())
    segment = {"startIndex": start, "endIndex": start + len(quoted.encode()), "text": quoted}
    metadata = {
        "webSearchQueries": [quoted],
        "groundingChunks": [{"web": {"uri": url, "title": title}}],
        "groundingSupports": [{"segment": segment, "groundingChunkIndices": [0]}],
    }
    content = {"role": "model", "parts": [{"text": ""}]}
    return sse({"candidates": [{"content": content, "groundingMetadata": metadata}]})


def refusal(status: int, message: str, *details: Json) -> Reply:
    error = {"code": status, "message": message, "status": _STATUS_NAMES.get(status, "INTERNAL")}
    return json_reply({"error": {**error, "details": list(details)}}, status)


def strictly(generate: Callable[[Received], Reply]) -> Callable[[Received], Reply]:
    """Lets through to `generate` only what Google would accept."""

    def respond(received: Received) -> Reply:
        target = _TARGET.fullmatch(received.target)
        if not target or received.method != "POST":
            return refusal(404, "The requested URL was not found.")
        model, vertex = target["model"], bool(target["vertex"])
        if vertex == (target["version"] == "v1beta") or re.match(r"gemini-(1\.5|2\.0)", model):
            return refusal(404, f"models/{model} is not found for this API version.")
        if not received.headers.keys() & {"x-goog-api-key", "authorization"}:
            return refusal(403, "Method doesn't allow unregistered callers.")
        if not target["verb"].startswith("stream"):
            return _embed(model, target["verb"], received.body, vertex=vertex)
        for objection in objections(model, received.body, vertex=vertex):
            return refusal(400, objection)
        if lacks_call_ids(model, received.body):
            return Reply([chunk(finish="STOP", candidatesTokenCount=0)])
        reply = generate(received)
        return with_habits(reply, received.body) if isinstance(reply, Natural) else reply

    return respond


def vector_for(text: str, dimensions: int | None = None) -> list[float]:
    """Makes up an embedding that is always the same for a text, and exact as 32-bit floats."""
    return [byte / 256 for byte in hashlib.shake_128(text.encode()).digest(dimensions or 3072)]


def _embed(model: str, verb: str, body: Json, *, vertex: bool) -> Reply:
    if "embedding" not in model:
        return refusal(404, f"models/{model} is not supported for {verb}.")
    if verb == "embedContent":
        counts = {"promptTokenCount": 2}
        return json_reply({"embedding": _embedding(body, vertex), "usageMetadata": counts})
    if len(body["requests"]) > 100:
        return refusal(400, "At most 100 requests can be in one batch.")
    if not vertex and any(each.get("model") != f"models/{model}" for each in body["requests"]):
        return refusal(400, "Each request must name the batch's model.")
    return json_reply({"embeddings": [_embedding(each, vertex) for each in body["requests"]]})


def _embedding(request: Json, vertex: bool) -> Json:
    size = (request.get("embedContentConfig", {}) if vertex else request).get(
        "outputDimensionality"
    )
    return {"values": vector_for(request["content"]["parts"][0]["text"], size)}
