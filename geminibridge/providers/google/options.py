"""What a request can say to Gemini alone. Dialects fill these in, and the core carries them."""

import re
from dataclasses import dataclass, field
from typing import Literal

from geminibridge.core.conversation import Json

GEMINI_API = "gemini"  # as a NativeRequest names it
STREAM, WHOLE, COUNT = "streamGenerateContent?alt=sse", "generateContent", "countTokens"
INTERACTIONS = "/v1beta/interactions"  # as an action, it makes one; with more, it replays one
# There, an error's code is a word. The bridge itself uses the first for each status.
ERROR_CODES = {
    400: ("invalid_request", "parameter_unknown", "failed_precondition"),
    401: ("authentication",),
    402: ("payment_required",),
    403: ("permission_denied",),
    404: ("not_found", "model_not_found"),
    429: ("too_many_requests", "rate_limit_exceeded", "quota_exceeded"),
}
Tier = Literal["flex", "priority"]
Threshold = Literal[
    "OFF", "BLOCK_NONE", "BLOCK_ONLY_HIGH", "BLOCK_MEDIUM_AND_ABOVE", "BLOCK_LOW_AND_ABOVE"
]


@dataclass(frozen=True, slots=True)
class GoogleOptions:
    """A conversation's options for Gemini."""

    safety: dict[str, Threshold] = field(default_factory=dict)  # by category
    tier: Tier | None = None
    cached_content: str | None = None
    generation_config: Json = field(default_factory=dict)
    previous_interaction: str = ""


@dataclass(frozen=True, slots=True)
class GooglePart:
    """A part's `provider_data`: fields that only Gemini understands, to be sent with the part."""

    fields: Json


def in_camel_case(fields: Json) -> Json:
    """Respells one level of field names, since Google takes either spelling."""
    return {re.sub(r"_([a-z])", lambda m: m[1].upper(), k): v for k, v in fields.items()}
