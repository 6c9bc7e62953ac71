"""Lists and describes models in Google's shape."""

from quart import Response

from geminibridge.core.conversation import Json
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.routing import MAX_NAME, Route
from geminibridge.dialects.openai import routes as openai
from geminibridge.dialects.shared.endpoints import Context, json_response


def model_in(context: Context, name: str) -> str:
    """Returns the model that a path or a body names, once it is known to lead somewhere."""
    context.model_asked = name[:MAX_NAME]
    if len(name) > MAX_NAME:
        raise InvalidRequest(f"A model's name has at most {MAX_NAME} characters.", param="model")
    context.route_for(model := name.removeprefix("models/"))
    return model


def route_for(context: Context, name: str) -> Route:
    return context.route_for(model_in(context, name))


async def list_models(context: Context) -> Response:
    listed = context.engine.router.listed()
    start = query_number(context, "pageToken")
    end = start + (query_number(context, "pageSize") or len(listed))
    page: Json = {"models": [_model(route.name, route) for route in listed[start:end]]}
    if end < len(listed):
        page["nextPageToken"] = str(end)
    return json_response(page | (openai.listing(context) if _may_be_openais(context) else {}))


async def show_model(context: Context, name: str) -> Response:
    route = route_for(context, name)
    model = _model(name.removeprefix("models/"), route)
    return json_response(model | (openai.model(name, route) if _may_be_openais(context) else {}))


def _may_be_openais(context: Context) -> bool:
    """Says whether this could be an OpenAI client whose base URL ends in /v1beta."""
    return "x-goog-api-key" not in context.headers and "key" not in context.query


def query_number(context: Context, name: str) -> int:
    text = context.query.get(name) or "0"
    if not (text.isascii() and text.isdecimal() and len(text) < 10):
        raise InvalidRequest(f"{name} must be a whole number.", param=name)
    return int(text)


def _model(name: str, route: Route) -> Json:
    first = route.first
    is_embedder = "embedding" in first.features
    embeds = ["embedContent", "batchEmbedContents"] if is_embedder else []
    generates = ["generateContent"] if not is_embedder or "completion" in first.features else []
    return {
        "name": f"models/{name}",
        "baseModelId": first.model,
        "displayName": name,
        "inputTokenLimit": first.facts.context_tokens,
        "outputTokenLimit": first.facts.output_tokens,
        "supportedGenerationMethods": [*generates, *embeds, "countTokens"],
        "thinking": "thinking" in first.features,
    }
