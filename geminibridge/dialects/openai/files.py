"""OpenAI's Files API is not served, though Google's has the same paths."""

from quart import Response

from geminibridge.core.errors import NotFound
from geminibridge.dialects.shared.endpoints import Context, Endpoint


async def _refuse(_context: Context, **_variables: str) -> Response:
    raise NotFound(
        "OpenAI's Files API is not served by the bridge. Put the file in the request itself, or "
        "use Google's Files API, under /v1beta."
    )


ENDPOINTS = [
    Endpoint("GET", "/v1/files", _refuse, "light"),
    Endpoint("POST", "/v1/files", _refuse, "light"),
    Endpoint("GET", "/v1/files/<name>", _refuse, "light"),
    Endpoint("DELETE", "/v1/files/<name>", _refuse, "light"),
]
