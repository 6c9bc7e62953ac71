"""The routes of this dialect, and how its callers present a token."""

from geminibridge.dialects.anthropic import messages
from geminibridge.dialects.shared.endpoints import Dialect, Endpoint

DIALECT = Dialect(
    "anthropic",
    "/v1/messages",
    [
        Endpoint("POST", "/v1/messages", messages.create),
        Endpoint("POST", "/v1/messages/count_tokens", messages.count_tokens, "light"),
    ],
    messages.refuse,
    token_header="x-api-key",
)
