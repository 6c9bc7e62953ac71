"""Learns which keys may not search. A free key's search gets a 429 that gives no reason."""

from collections.abc import Iterator
from contextlib import contextmanager

from cachetools import TTLCache

from geminibridge.core.errors import SearchRefused, UnexplainedRateLimit
from geminibridge.core.keys import Key
from geminibridge.core.log import log

_REMEMBERED_SECONDS = 1800


class SearchQuota:
    """Remembers, for a while, the keys whose search was refused."""

    def __init__(self) -> None:
        self._refused: TTLCache[Key, bool] = TTLCache(100, _REMEMBERED_SECONDS)

    def allows(self, key: Key) -> bool:
        return key not in self._refused

    @contextmanager
    def watching(self, key: Key, *, searches: bool, can_do_without: bool) -> Iterator[None]:
        """Turns an unexplained 429 to a search into a retry without it, or an explanation."""
        try:
            yield
        except UnexplainedRateLimit as error:
            if not searches:
                self._refused.pop(key, None)  # so search was not the cause
                raise
            refusal = SearchRefused(
                f"{error.message} This request asked for Google Search. If this is a free key, "
                "which has none, leave search out or turn on billing.",
                retry_after=error.retry_after,
            )
            if can_do_without:
                self._refused[key] = refusal.retry_at_once = True
                log.warning("search_left_out", key=key.label, seconds=_REMEMBERED_SECONDS)
            raise refusal from None
