"""The routes of this dialect, and how its callers present a token."""

import re
from dataclasses import replace

from geminibridge.dialects.gemini import generation, interactions, shapes
from geminibridge.dialects.gemini.shapes import refuse
from geminibridge.dialects.gemini.storage import Storage
from geminibridge.dialects.gemini.storage_endpoints import CacheEndpoints, StorageEndpoints, Uploads
from geminibridge.dialects.shared.endpoints import Dialect, Endpoint
from geminibridge.settings import Settings

VERSIONS = ("v1beta", "v1")
_NOT_SERVED = {
    "/auth_tokens|(?i:bidiGenerate)": "The Live API",
    "/batches|:batchGenerateContent|:asyncBatchEmbedContent": "The Batch API",
    "/tunedModels": "Tuning",
}


def _explain_missing(path: str) -> str | None:
    for pattern, name in _NOT_SERVED.items():
        if re.search(pattern, path):
            return f"{name} is not served by the bridge. Use generateContent, or call Google."
    return None


def _model_endpoints(version: str) -> list[Endpoint]:
    model = f"/{version}/models/<path:name>"
    return [
        Endpoint("GET", f"/{version}/models", shapes.list_models, "light"),
        Endpoint("GET", model, shapes.show_model, "light"),
        Endpoint("POST", f"{model}:generateContent", generation.whole),
        Endpoint("POST", f"{model}:streamGenerateContent", generation.stream),
        Endpoint("POST", f"{model}:countTokens", generation.count_tokens, "light"),
        Endpoint("POST", f"{model}:embedContent", generation.one, "bulk"),
        Endpoint("POST", f"{model}:batchEmbedContents", generation.batch, "bulk"),
    ]


def storage_dialect(storage: Storage, settings: Settings) -> Dialect:
    files = StorageEndpoints(storage, "files")
    caches = CacheEndpoints(storage, may_search=settings.web_search)
    uploads = Uploads(storage, settings.max_upload_bytes)
    endpoints: list[Endpoint] = []
    for version in VERSIONS:
        sessions = f"/upload/{version}/sessions/<secret>"
        endpoints += [
            Endpoint("POST", sessions, uploads.receive, "bulk", uploads.is_open),
            Endpoint("POST", f"/upload/{version}/files", uploads.start, "light"),
            Endpoint("POST", f"/{version}/cachedContents", caches.create),
            Endpoint("PATCH", f"/{version}/cachedContents/<name>", caches.update),
        ]
        for path, stored in ((f"/{version}/files", files), (f"/{version}/cachedContents", caches)):
            endpoints += [
                Endpoint("GET", path, stored.list_all, "light"),
                Endpoint("GET", f"{path}/<name>", stored.get, "light"),
                Endpoint("DELETE", f"{path}/<name>", stored.delete, "light"),
            ]
    return replace(DIALECT, prefix="/upload", endpoints=endpoints)


DIALECT = Dialect(
    "gemini",
    "/v1beta",
    [each for version in VERSIONS for each in _model_endpoints(version)],
    refuse,
    token_header="x-goog-api-key",
    token_parameter="key",
    is_known_by_header=True,
    explain_missing=_explain_missing,
)


INTERACTIONS = Dialect(
    "gemini",
    "/v1beta/interactions",
    [
        endpoint
        for path in (f"/{version}/interactions" for version in VERSIONS)
        for endpoint in (
            Endpoint("POST", path, interactions.create),
            Endpoint("GET", f"{path}/<name>", interactions.get, "light"),
            Endpoint("POST", f"{path}/<name>/cancel", interactions.cancel, "light"),
            Endpoint("DELETE", f"{path}/<name>", interactions.delete, "light"),
        )
    ],
    interactions.refuse,
    token_parameter="key",
)
