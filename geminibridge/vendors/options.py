"""What a request can say to Gemini or to Ollama alone. The core carries it unopened."""

import re
from dataclasses import dataclass, field
from typing import Literal

from geminibridge.core.conversation import Json

GEMINI_API = "gemini"  # as a NativeRequest names it
STREAM, WHOLE, COUNT = "streamGenerateContent?alt=sse", "generateContent", "countTokens"
# In the Interactions API, an error's code is a word. The bridge uses the first for each status.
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


def in_camel_case(fields: Json) -> Json:
    """Respells one level of field names, since Google takes either spelling."""
    return {re.sub(r"_([a-z])", lambda m: m[1].upper(), k): v for k, v in fields.items()}


@dataclass(frozen=True, slots=True)
class OllamaOptions:
    """The request's `options`, `keep_alive`, `raw`, `template` and `system`, as they came."""

    fields: Json = field(default_factory=dict)
