"""The routes of this dialect, and how its callers present a token."""

from geminibridge.dialects.openai import (
    chat,
    completions,
    embeddings,
    images,
    models,
    responses,
    speech,
    transcriptions,
)
from geminibridge.dialects.openai.errors import refuse
from geminibridge.dialects.shared.endpoints import Dialect, Endpoint

DIALECT = Dialect(
    "openai",
    "/",
    [
        Endpoint("GET", "/v1/models", models.list_models),
        Endpoint("GET", "/v1/models/<path:name>", models.show_model),
        Endpoint("POST", "/v1/chat/completions", chat.create),
        Endpoint("POST", "/v1/completions", completions.create, "typing"),
        Endpoint("POST", "/infill", completions.for_llama, "typing"),
        Endpoint("POST", "/completion", completions.for_llama, "typing"),
        Endpoint("POST", "/v1/responses", responses.create),
        Endpoint("GET", "/v1/responses/<response_id>", responses.show, "light"),
        Endpoint("DELETE", "/v1/responses/<response_id>", responses.delete, "light"),
        Endpoint("POST", "/v1/responses/compact", responses.compact, "light"),
        Endpoint("POST", "/v1/embeddings", embeddings.create, "bulk"),
        Endpoint("POST", "/v1/images/generations", images.generate),
        Endpoint("POST", "/v1/images/edits", images.edit),
        Endpoint("POST", "/v1/audio/speech", speech.create),
        Endpoint("POST", "/v1/audio/transcriptions", transcriptions.create),
        Endpoint("POST", "/v1/audio/translations", transcriptions.translate),
    ],
    refuse,
)
