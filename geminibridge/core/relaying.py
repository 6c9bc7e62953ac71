"""Decides which of a route's fallbacks can stand in for a relayed request."""

from contextlib import suppress
from dataclasses import replace

from geminibridge.core import history
from geminibridge.core.conversation import Conversation
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.native import NativeRequest
from geminibridge.core.routing import Route, Target


def with_usable_fallbacks(
    request: NativeRequest, route: Route, limits: history.HistoryLimits | None
) -> tuple[Route, Conversation | None]:
    """Returns the route without fallbacks that cannot answer, and a translation if any needs it."""
    first, *fallbacks = route.targets
    translation = None
    is_needed = not all(each.relays(request.api) for each in fallbacks)
    if is_needed and request.translate and not request.adds_search:
        with suppress(InvalidRequest):
            translation, _ = history.prepare(request.translate(), limits)

    def can_answer(target: Target) -> bool:
        if request.is_embedding:  # another model's vectors would not be comparable
            return target.relays(request.api) and target.model == first.model
        asked = request.outline if target.relays(request.api) else translation
        return asked is not None and asked.needs() <= target.features

    return replace(route, targets=(first, *filter(can_answer, fallbacks))), translation
