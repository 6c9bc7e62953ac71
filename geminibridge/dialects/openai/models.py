"""GET /v1/models."""

from quart import Response

from geminibridge.core.conversation import Json
from geminibridge.core.errors import ModelNotFound
from geminibridge.core.routing import Route
from geminibridge.dialects.openai.shapes import error_body
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.replies import json_response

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
