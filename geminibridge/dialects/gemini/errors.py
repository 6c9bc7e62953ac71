"""Errors in Google's shape. Its own refusal of a request keeps its words and details."""

import math
from contextlib import suppress

from quart import Response

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError, BudgetExceeded, KeyRefused
from geminibridge.dialects.shared.endpoints import json_response

_TYPES = "type.googleapis.com/google.rpc."
_STATUS_NAMES = {
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    408: "DEADLINE_EXCEEDED",
    429: "RESOURCE_EXHAUSTED",
    500: "INTERNAL",
    502: "UNAVAILABLE",
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}


def refuse(error: BridgeError) -> Response:
    body = error_body(error)
    return json_response(body, body["error"]["code"])


def error_body(error: BridgeError) -> Json:
    fields = _googles_own(error) or _the_bridges_own(error)
    if fields["code"] == 429:
        fields["message"] = error.message  # Google's words, and what to do about them
    if isinstance(error, BudgetExceeded):  # the Gemini CLI stops at these words
        fields["message"] = f"A spending cap is reached. {error.message}"
    if fields["code"] == 429 and error.retry_after is not None:
        # Google's own delay is wrong for a daily quota, and knows nothing of other keys.
        delay = {
            "@type": f"{_TYPES}RetryInfo",
            "retryDelay": f"{math.ceil(error.retry_after) or 1}s",
        }
        others = [each for each in fields.get("details", []) if each.get("@type") != delay["@type"]]
        fields["details"] = [*others, delay]
    return {"error": fields}


def _the_bridges_own(error: BridgeError) -> Json:
    return {
        "code": error.status,
        "message": error.message,
        "status": _STATUS_NAMES.get(error.status, "INVALID_ARGUMENT"),
        "details": [
            {"@type": f"{_TYPES}ErrorInfo", "reason": error.code.upper(), "domain": "geminibridge"}
        ],
    }


def _googles_own(error: BridgeError) -> Json | None:
    """Returns Google's refusal, unless it is of the bridge's key, which is not the caller's."""
    if isinstance(error, KeyRefused):
        return None
    with suppress(ValueError):
        match jsontext.parse(error.upstream_body):
            case {"error": {"code": int(code), "message": str(), "status": str()} as fields}:
                details = fields.get("details", [])
                is_list = isinstance(details, list) and all(isinstance(e, dict) for e in details)
                return dict(fields) if 400 <= code < 600 and is_list else None
    return None
