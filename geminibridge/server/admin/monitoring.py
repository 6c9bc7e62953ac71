"""/health, /ready and /metrics."""

from quart import Response

from geminibridge import __version__
from geminibridge.core.conversation import Json
from geminibridge.core.engine import Engine
from geminibridge.dialects.shared.endpoints import Context, Endpoint
from geminibridge.dialects.shared.replies import json_response
from geminibridge.server.admin.metrics import CONTENT_TYPE, Metrics

SERVICE = "GeminiBridge Python"
_CONTRACT_VERSION = "2.0.0"  # clients compare it, so it does not follow the release


def readiness(engine: Engine) -> Json:
    if problem := engine.readiness():
        return {"ready": False, "reason": problem.reason, "message": problem.advice} | (
            {"until": problem.until} if problem.until else {}
        )
    return {"ready": True}


def endpoints(metrics: Metrics) -> list[Endpoint]:
    async def expose(_: Context) -> Response:
        return Response(metrics.exposition(), content_type=CONTENT_TYPE)

    return [
        Endpoint("GET", "/health", _health, "open"),
        Endpoint("GET", "/ready", _ready, "open"),
        Endpoint("GET", "/metrics", expose, "monitor"),
    ]


async def _health(context: Context) -> Response:
    figures = context.engine.queue.figures()
    return json_response(
        {
            "status": "healthy",
            "service": SERVICE,
            "version": _CONTRACT_VERSION,
            "release": __version__,
            "queue": figures,
        }
    )


async def _ready(context: Context) -> Response:
    state = readiness(context.engine)
    return json_response(state, 200 if state["ready"] else 503)
