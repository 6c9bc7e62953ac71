"""Blames the upstream for a reply that ends badly, or that the bridge cannot read."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from geminibridge.core.errors import CutOff, EmptyAnswer, ModelError
from geminibridge.core.events import FinishReason
from geminibridge.providers.shared.refusals import from_finish_reason


def finish_reason(who: str, stated: str, known: Mapping[str, FinishReason]) -> FinishReason:
    """Translates an upstream's finish reason.

    No reason, or one that is not known to be an ending, is a failure.
    """
    if not stated:
        raise CutOff
    if stated not in known:
        name = re.sub(r"\W", "", stated)[:60]
        if error := from_finish_reason(who, name):
            raise error
        raise EmptyAnswer(f"{who} gave up with {name}. Try again.", cause=f"it ended with {name}")
    return known[stated]


@contextmanager
def expecting_shape(who: str) -> Iterator[None]:
    """Blames the upstream, and not the bridge, for a reply that has an odd shape."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError):
        raise ModelError(
            f"{who} sent a reply that the bridge cannot read. Check the provider's type and "
            "address."
        ) from None


def text_of(value: object) -> str:
    if not isinstance(value, str | None):
        raise TypeError
    return value or ""


def count_of(value: object) -> int:
    return value if isinstance(value, int) and 0 <= value < 2**40 else 0
