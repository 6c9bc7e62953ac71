"""OpenAI's routes, with its models and embeddings, and its Files API, which is refused."""

import base64
import struct
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from quart import Response

from geminibridge.core.conversation import EmbeddingRequest, Json
from geminibridge.core.errors import ModelNotFound, NotFound
from geminibridge.core.jobs import EmbeddingJob
from geminibridge.core.routing import Route
from geminibridge.dialects.openai import completions, media, responses
from geminibridge.dialects.openai.shapes import error_body, refuse
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import (
    Context,
    Dialect,
    Endpoint,
    json_response,
    long_json_response,
)

_CREATED = 1_796_083_200  # clients want a date, and Google gives none: 2026-12-01


async def list_models(context: Context) -> Response:
    return json_response(listing(context))


async def show_model(context: Context, name: str) -> Response:
    try:
        return json_response(model(name, context.route_for(name)))
    except ModelNotFound as error:
        return json_response(error_body(error), 404)


def listing(context: Context) -> Json:
    listed = [model(route.name, route) for route in context.engine.router.listed()]
    return {"object": "list", "data": listed, "has_more": False}


def model(name: str, route: Route) -> Json:
    upstream = route.first.upstream
    owner = "google" if upstream.serves_catalog else upstream.name
    anthropics = {"type": "model", "display_name": name, "created_at": "2026-12-01T00:00:00Z"}
    return {"id": name, "object": "model", "created": _CREATED, "owned_by": owner, **anthropics}


def _no_tokens(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], int | list):
        raise ValueError(
            "holds token numbers, which mean nothing to Gemini. Send text (in LangChain, set "
            "check_embedding_ctx_length=False)"
        )
    return value


class EmbeddingsRequest(wire.Wire):
    model: wire.Name
    input: Annotated[wire.Inputs, Field(min_length=1), BeforeValidator(_no_tokens)]
    encoding_format: Literal["float", "base64"] = "float"
    dimensions: wire.SmallCount | None = None


async def embed(context: Context) -> Response:
    request = await context.read(EmbeddingsRequest.read)
    result = await context.ask(
        EmbeddingJob(EmbeddingRequest(request.model, tuple(request.input), request.dimensions))
    )
    encode = _packed if request.encoding_format == "base64" else list
    data = (
        {"object": "embedding", "index": index, "embedding": encode(vector)}
        for index, vector in enumerate(result.vectors)
    )
    usage = {"prompt_tokens": result.usage.input, "total_tokens": result.usage.input}
    return await long_json_response("data", data, object="list", model=request.model, usage=usage)


def _packed(vector: Sequence[float]) -> str:
    return base64.b64encode(struct.pack(f"<{len(vector)}f", *vector)).decode()


DIALECT = Dialect(
    "openai",
    "/",
    [
        Endpoint("GET", "/v1/models", list_models),
        Endpoint("GET", "/v1/models/<path:name>", show_model),
        Endpoint("POST", "/v1/chat/completions", completions.chat),
        Endpoint("POST", "/v1/completions", completions.complete, "typing"),
        Endpoint("POST", "/infill", completions.for_llama, "typing"),
        Endpoint("POST", "/completion", completions.for_llama, "typing"),
        Endpoint("POST", "/v1/responses", responses.create),
        Endpoint("GET", "/v1/responses/<response_id>", responses.show, "light"),
        Endpoint("DELETE", "/v1/responses/<response_id>", responses.delete, "light"),
        Endpoint("POST", "/v1/responses/compact", responses.compact, "light"),
        Endpoint("POST", "/v1/embeddings", embed, "bulk"),
        Endpoint("POST", "/v1/images/generations", media.generate),
        Endpoint("POST", "/v1/images/edits", media.edit),
        Endpoint("POST", "/v1/audio/speech", media.speak),
        Endpoint("POST", "/v1/audio/transcriptions", media.transcribe),
        Endpoint("POST", "/v1/audio/translations", media.translate),
    ],
    refuse,
)


async def _refuse(_context: Context, **_variables: str) -> Response:
    raise NotFound(
        "OpenAI's Files API is not served by the bridge. Put the file in the request itself, or "
        "use Google's Files API, under /v1beta."
    )


_FILE_ROUTES = (("GET", ""), ("POST", ""), ("GET", "/<name>"), ("DELETE", "/<name>"))
FILES = Dialect(
    "openai",
    "/v1/files",
    [Endpoint(method, f"/v1/files{rest}", _refuse, "light") for method, rest in _FILE_ROUTES],
    refuse,
)
