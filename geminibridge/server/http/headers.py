"""The headers that every response gets, whichever endpoint made it."""

import math

from quart import Response, request

from geminibridge.core.errors import BridgeError, TooManyDenials
from geminibridge.server.summary import RequestSummary

_IF_CACHEABLE = {"Cache-Control": "no-cache", "Vary": "Origin"}
# With nosniff, only the status page's own files can be rendered as a document.
_FOR_PAGES = {
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
}


def common_headers(summary: RequestSummary, response: Response) -> dict[str, str]:
    headers = {"X-Content-Type-Options": "nosniff", "X-Request-Id": summary.id, **summary.headers}
    if summary.records:
        headers["X-GeminiBridge-Model"] = summary.records[0].model
        headers["X-GeminiBridge-Provider"] = summary.records[0].provider
        if why := summary.records[0].passed_over:
            headers["X-GeminiBridge-Fallback"] = why
    if summary.dropped_messages:
        headers["X-GeminiBridge-Dropped-Messages"] = str(summary.dropped_messages)
    if request.method != "POST" or "Content-Length" not in response.headers:
        headers |= _IF_CACHEABLE
    if request.path.startswith("/ui"):
        headers |= _FOR_PAGES
    return headers


def error_headers(error: BridgeError) -> dict[str, str]:
    headers = {}
    if error.retry_after is not None:
        headers["Retry-After"] = str(max(math.ceil(error.retry_after), 1))
    if not error.retryable:
        headers["x-should-retry"] = "false"
    if error.status == 401 or isinstance(error, TooManyDenials):
        headers["WWW-Authenticate"] = "Bearer"
    return headers
