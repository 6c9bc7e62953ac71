"""Reads Google's refusals: its own error codes, and the optional fields that it may name."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from geminibridge.core.errors import (
    BridgeError,
    ModelNotFound,
    NotFound,
    SearchRefused,
    UnexplainedRateLimit,
)
from geminibridge.core.keys import Key
from geminibridge.providers.shared.error_bodies import Refusal
from geminibridge.providers.shared.optional_fields import OptionalField
from geminibridge.providers.shared.refusals import RefusalReader

# The fields of `generationConfig` that only tune an answer.
TUNING_FIELDS = (
    OptionalField("temperature", r"temperature"),
    OptionalField("topP", r"top.?p\b"),
    OptionalField("topK", r"top.?k\b"),
    OptionalField("seed", r"\bseed"),
    OptionalField("presencePenalty", r"penalt"),
    OptionalField("frequencyPenalty", r"penalt"),
    OptionalField("stopSequences", r"stop.?sequence"),  # the bridge applies them all itself
    OptionalField("thinkingConfig", r"^(?!.*(level|budget)).*(thinking|include.?thoughts)"),
)
LONG_ANSWER = OptionalField(
    "a cap for a long answer", r"max.?output.?tokens", is_limit=True, quotes_caller=True
)
SIGNATURES = OptionalField("thoughtSignature", r"signature")
SEARCH_BESIDE_FUNCTIONS = OptionalField(
    "search beside function tools",
    r"built-in|search|grounding|url.?context|server.?side|tool use with|multiple tools",
)
PREFILL = OptionalField(
    "a last turn that is the model's", r"model turn|ends? with a user|last (turn|message)"
)
# What Google may refuse in a valid schema:
LARGE_BOUNDS = OptionalField(
    "large array bounds", r"contains an invalid argument|too many states", quotes_caller=True
)
UNUSUAL_SCHEMAS = OptionalField(
    "older forms, loops or undeclared names",
    r"contains an invalid argument|schema|\bref\b|exclusive|items|propert",
    quotes_caller=True,
)

_THINKING = r"thinking.?(level|budget)|budget.*thinking"


def thinking_fields(name: str, setting: str | int) -> tuple[OptionalField, OptionalField]:
    """Returns a thinking setting's field, and its value.

    A refusal that names the value rules out only that. Any other rules out the field.
    """
    value = rf"\b{re.escape(str(setting))}\b"
    return (
        OptionalField(name, rf"^(?!.*{value}).*({_THINKING})"),
        OptionalField(f"{name}={setting}", rf"^(?=.*{value}).*({_THINKING})"),
    )


def file_type_field(mime_type: str) -> OptionalField:
    pattern = (
        r"(Unsupported MIME type:?|mimeType parameter with value) \W?"
        rf"{re.escape(mime_type)}(?![\w+-]|\.\w)"
    )
    return OptionalField(f"files of type {mime_type}", pattern, is_limit=True, quotes_caller=True)


class GoogleRefusals(RefusalReader):
    """Adds the codes of the Interactions API, which mean more there than elsewhere."""

    def classify(self, refusal: Refusal) -> BridgeError:
        refusal.has_daily_code = refusal.codes == "quota_exceeded"
        error = super().classify(refusal)
        if isinstance(error, ModelNotFound) and refusal.codes == "not_found":  # an interaction
            return NotFound(f"{self.provider_name} refused the request: {refusal.message}")
        return error


GOOGLE = GoogleRefusals("Google")


def search_field(key: Key) -> str:
    """Names a search as an optional field. One key may search where another may not."""
    return f"search with {key.label or 'the sign-in'}"


@contextmanager
def explaining_refused_search(key: Key, *, searches: bool, can_do_without: bool) -> Iterator[None]:
    """Surrounds a send. A refused search is a 429 with no reason, and is retried without it."""
    try:
        yield
    except UnexplainedRateLimit as error:
        if not searches:
            raise
        refusal = SearchRefused(
            f"{error.message} This request asked for Google Search. If this is a free key, "
            "which has none, leave search out or turn on billing."
        )
        if can_do_without:
            refusal.refused_fields = frozenset({search_field(key)})
            refusal.retry_at_once = True
        raise refusal from None
