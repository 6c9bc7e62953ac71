"""Errors in OpenAI's shape."""

from quart import Response

from geminibridge.core.conversation import Json
from geminibridge.core.errors import (
    BridgeError,
    BudgetExceeded,
    ContentFiltered,
    ModelNotFound,
    UpstreamRateLimited,
)
from geminibridge.dialects.shared.responses import json_response

_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    429: "rate_limit_exceeded",
    504: "timeout_error",
}


def error_body(error: BridgeError) -> Json:
    default_type = "invalid_request_error" if error.status < 500 else "api_error"
    error_type = _ERROR_TYPES.get(error.status, default_type)
    if isinstance(error, BudgetExceeded | UpstreamRateLimited) and error.is_final:
        error_type = "insufficient_quota"  # OpenAI's own, at which clients stop
    return {
        "error": {
            "message": error.message,
            "type": error_type,
            "code": error.code,
            "param": error.param,
        }
    }


def error_event(error: BridgeError) -> Json:
    """Returns a stream's last event. Some tools go by its words alone to decide on a retry."""
    body = error_body(error)
    if not error.is_final:
        body["error"]["message"] += f" (HTTP {error.status}, which a retry may mend.)"
    return body


def refuse(error: BridgeError) -> Response:
    return json_response(
        error_body(error), 400 if isinstance(error, ModelNotFound) else error.status
    )


def blocked_by_filters() -> ContentFiltered:
    return ContentFiltered(
        "Google's filters blocked this. Reword it, or see GEMINI_SAFETY_THRESHOLD."
    )
