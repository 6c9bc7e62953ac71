"""Where secrets stand in restored texts, for those that no search would find again.

An echo holds no text and no value: only a keyed digest of the text, and the places in it. So it can
be stored, and the text is masked to the same bytes after a restart.
"""

import hmac
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from geminibridge.detection.findings import Kind

_MAX_PLACES = 10_000  # in all of a client's echoes


class Place(NamedTuple):
    start: int
    end: int
    kind: Kind | None
    is_escaped: bool  # for a JSON string

    def moved(self, distance: int) -> "Place":
        return self._replace(start=max(self.start + distance, 0), end=self.end + distance)


class _Echo(NamedTuple):
    length: int
    places: list[Place]


class Echoes:
    """One client's. Clients trim texts, so the white space around one does not count."""

    def __init__(self, key: Callable[[], bytes], stored: Iterable[Any] = ()) -> None:
        self._key = key
        self._lock = threading.Lock()  # a large request is masked in a thread
        self._by_digest: dict[str, _Echo] = {}  # the least recently used first
        self._lengths: set[int] = set()  # so that most texts need no digest
        self._places = 0
        self._has_changed = False
        for digest, length, places in stored:
            self._add(digest, _Echo(length, [Place(*place) for place in places]))

    def remember(self, text: str, field: str, places: Sequence[Place]) -> None:
        stripped = text.strip()
        indent = len(text) - len(text.lstrip())
        echo = _Echo(len(stripped), [place.moved(-indent) for place in places])
        self._add(self._digest(stripped, field), echo)
        self._has_changed = True

    def places_in(self, text: str, field: str) -> list[Place] | None:
        """Returns where the secrets stand, if this is a text that was restored."""
        if not self._lengths:
            return None
        stripped = text.strip()
        if len(stripped) not in self._lengths:
            return None
        digest = self._digest(stripped, field)
        if not (echo := self._by_digest.get(digest)):
            return None
        self._add(digest, echo)
        indent = len(text) - len(text.lstrip())
        return [place.moved(indent) for place in echo.places]

    def take_changes(self) -> list[object] | None:
        """Returns all echoes in the form that `stored` takes, if any is new since the last call."""
        if not self._has_changed:
            return None
        self._has_changed = False
        with self._lock:
            return [(digest, *echo) for digest, echo in self._by_digest.items()]

    def _add(self, digest: str, echo: _Echo) -> None:
        with self._lock:
            self._remove(digest)
            self._by_digest[digest] = echo
            self._lengths.add(echo.length)
            self._places += len(echo.places)
            while self._places > _MAX_PLACES:
                self._remove(next(iter(self._by_digest)))

    def _remove(self, digest: str) -> None:
        if echo := self._by_digest.pop(digest, None):
            self._places -= len(echo.places)

    def _digest(self, text: str, field: str) -> str:
        return hmac.digest(self._key(), f"{field}\0{text}".encode(), "sha256")[:12].hex()
