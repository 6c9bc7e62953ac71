"""embedContent and batchEmbedContents."""

from functools import partial
from typing import Annotated

from pydantic import Field
from quart import Response

from geminibridge.core.conversation import Conversation, EmbeddingRequest, Message
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.events import Embeddings, KeepAlive
from geminibridge.core.provider import NativeRequest
from geminibridge.dialects.gemini.models import model_in
from geminibridge.dialects.gemini.request import Content, Fields, Repeated
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.replies import json_response, long_json_response
from geminibridge.vendors.options import GEMINI_API


class _Size(Fields):
    output_dimensionality: wire.SmallCount | None = None


class _One(_Size):
    content: Content
    embed_content_config: _Size = _Size()


class _Batch(Fields):
    requests: Annotated[Repeated[_One], Field(min_length=1, max_length=2048)]


async def one(context: Context, name: str) -> Response:
    return await _embed(context, name, is_batch=False)


async def batch(context: Context, name: str) -> Response:
    return await _embed(context, name, is_batch=True)


async def _embed(context: Context, name: str, *, is_batch: bool) -> Response:
    model = model_in(context, name)
    body, asked = await context.read(
        lambda body: (body, _Batch.read(body).requests if is_batch else [_One.read(body)])
    )
    parts = tuple(part.outline() for each in asked for part in each.content.parts)
    outline = Conversation(model, (Message("user", parts),))
    action = "batchEmbedContents" if is_batch else "embedContent"
    translate = partial(_translated, asked, model)
    request = NativeRequest(GEMINI_API, action, body, outline, translate, is_embedding=True)
    events = await context.relay(request, streamed=False)
    answer, *_ = [event async for _, event in events if not isinstance(event, KeepAlive)]
    if isinstance(answer, Embeddings):
        found = ({"values": list(vector)} for vector in answer.vectors)
        if is_batch:
            return await long_json_response("embeddings", found)
        return json_response({"embedding": next(found)})
    reply = answer.document
    if isinstance(reply.get("embeddings"), list):
        return await long_json_response("embeddings", reply.pop("embeddings"), **reply)
    return json_response(reply)


def _translated(asked: list[_One], model: str) -> EmbeddingRequest:
    sizes = {e.output_dimensionality or e.embed_content_config.output_dimensionality for e in asked}
    if len(sizes) > 1:
        raise InvalidRequest("This provider needs one outputDimensionality for the whole batch.")
    texts = tuple(each.content.outline("content").text for each in asked)
    if not all(texts) or any(part.text is None for each in asked for part in each.content.parts):
        raise InvalidRequest("This provider embeds text alone. Leave out media and empty texts.")
    return EmbeddingRequest(model, texts, sizes.pop())
