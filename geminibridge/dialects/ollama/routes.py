"""The routes of this dialect, and how its callers present a token."""

from geminibridge.dialects.ollama import discovery, embeddings, generation
from geminibridge.dialects.ollama.shapes import refuse
from geminibridge.dialects.shared.endpoints import Dialect, Endpoint

DIALECT = Dialect(
    "ollama",
    "/api/",
    [
        Endpoint("GET", "/", discovery.greet, "open"),
        Endpoint("GET", "/api/version", discovery.version, "light"),
        Endpoint("GET", "/api/tags", discovery.tags, "light"),
        Endpoint("GET", "/api/ps", discovery.running, "light"),
        Endpoint("POST", "/api/show", discovery.show, "light"),
        Endpoint("POST", "/api/pull", discovery.pull, "light"),
        Endpoint("POST", "/api/chat", generation.chat),
        Endpoint("POST", "/api/generate", generation.generate, "typing"),
        Endpoint("POST", "/api/embed", embeddings.embed, "bulk"),
        Endpoint("POST", "/api/embeddings", embeddings.embed_one, "bulk"),
        Endpoint("POST", "/api/create", discovery.no_model_files, "light"),
        Endpoint("POST", "/api/copy", discovery.no_model_files, "light"),
        Endpoint("POST", "/api/push", discovery.no_model_files, "light"),
        Endpoint("POST", "/api/blobs/<digest>", discovery.no_model_files, "light"),
        Endpoint("DELETE", "/api/delete", discovery.no_model_files, "light"),
    ],
    refuse,
)
