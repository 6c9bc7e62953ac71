"""GET /v1/models."""

from geminibridge.core.conversation import Json
from geminibridge.core.errors import ModelNotFound
from geminibridge.core.routing import Route
from geminibridge.dialects.openai.shapes import error_body
from geminibridge.dialects.shared.endpoints import Context, Reply, json_reply

_CREATED = 1_796_083_200  # clients want a date, and Google gives none: 2026-12-01


async def list_models(context: Context) -> Reply:
    listed = [_model(route.name, route) for route in context.engine.router.listed()]
    return json_reply({"object": "list", "data": listed, "has_more": False})


async def show_model(context: Context) -> Reply:
    try:
        return json_reply(
            _model(context.path_value, context.engine.router.resolve(context.path_value))
        )
    except ModelNotFound as error:
        return json_reply(error_body(error), 404)


def _model(name: str, route: Route) -> Json:
    upstream = route.first.upstream
    owner = "google" if upstream.serves_gemini else upstream.name
    anthropics = {"type": "model", "display_name": name, "created_at": "2026-12-01T00:00:00Z"}
    return {"id": name, "object": "model", "created": _CREATED, "owned_by": owner, **anthropics}
