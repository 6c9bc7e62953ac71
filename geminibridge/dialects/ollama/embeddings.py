"""POST /api/embed, and the older /api/embeddings."""

import time
from typing import Annotated

from pydantic import BeforeValidator
from quart import Response

from geminibridge.core.conversation import EmbeddingRequest
from geminibridge.core.events import Embeddings, Usage
from geminibridge.dialects.ollama.shapes import nanoseconds
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.replies import json_response, long_json_response


class EmbedRequest(wire.Wire):
    model: wire.Name
    input: Annotated[wire.Inputs, BeforeValidator(lambda texts: [] if texts == "" else texts)] = []
    dimensions: Annotated[wire.SmallCount | None, BeforeValidator(lambda size: size or None)] = None


class EmbedOneRequest(wire.Wire):
    model: wire.Name
    prompt: str = ""


async def embed(context: Context) -> Response:
    request, began = await context.read(EmbedRequest.read), time.monotonic()
    result = await _vectors(
        context, EmbeddingRequest(request.model, tuple(request.input), request.dimensions)
    )
    return await long_json_response(
        "embeddings",
        map(list, result.vectors),
        model=request.model,
        total_duration=nanoseconds(time.monotonic() - began),
        prompt_eval_count=result.usage.input,
    )


async def embed_one(context: Context) -> Response:
    request = await context.read(EmbedOneRequest.read)
    texts = (request.prompt,) if request.prompt else ()
    result = await _vectors(context, EmbeddingRequest(request.model, texts))
    return json_response({"embedding": list(result.vectors[0]) if texts else []})


async def _vectors(context: Context, request: EmbeddingRequest) -> Embeddings:
    if request.texts:
        return await context.embed(request)
    context.engine.router.resolve(request.model)  # with no input, Ollama only loads the model
    return Embeddings([], Usage())
