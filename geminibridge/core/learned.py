"""What the bridge learns from an upstream's answers. Each lesson has a scope and an expiry.

docs/architecture.md lists the lessons. A restart forgets them all.
"""

import time
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

from cachetools import LRUCache

from geminibridge.core.clock import now

Lesson = TypeVar("Lesson", covariant=True)
_MAX_LESSONS_OF_A_KIND = 1000


class Scope(NamedTuple):
    """A set of requests. A field that is None does not narrow it."""

    model: str | None = None
    client: str | None = None  # a `Caller.identity`
    # What the requests ask for that an upstream may refuse by itself, such as a search or a tier.
    traits: frozenset[str] = frozenset()
    key: object = None

    def covers(self, narrower: "Scope") -> bool:
        return (
            self.model in (None, narrower.model)
            and self.client in (None, narrower.client)
            and self.key in (None, narrower.key)
            and self.traits <= narrower.traits
        )


@dataclass(frozen=True, slots=True)
class Entry(Generic[Lesson]):
    lesson: Lesson
    scope: Scope
    learned_at: float
    until: float  # on the event loop's clock
    until_wall: float  # and on the wall's, which alone goes on while a laptop sleeps

    @property
    def seconds_left(self) -> float:
        return min(self.until - now(), self.until_wall - time.time())


_Kind = TypeVar("_Kind")


class LearnedState:
    """One provider's lessons. A lesson's class is its kind, and a scope has one of each kind."""

    def __init__(self) -> None:
        self._by_kind: dict[type, LRUCache[Scope, Entry[object]]] = {}

    def remember(self, lesson: object, scope: Scope, seconds: float) -> None:
        if type(lesson) not in self._by_kind:
            self._by_kind[type(lesson)] = LRUCache(_MAX_LESSONS_OF_A_KIND)
        entry = Entry(lesson, scope, now(), now() + seconds, time.time() + seconds)
        self._by_kind[type(lesson)][scope] = entry

    def forget(self, kind: type, scope: Scope) -> None:
        if entries := self._by_kind.get(kind):
            entries.pop(scope, None)

    def get(self, kind: type[_Kind], scope: Scope) -> _Kind | None:
        """Returns the lesson of exactly this scope, if it still holds."""
        entries = self._by_kind.get(kind)
        entry = entries.get(scope) if entries else None
        return cast(_Kind, entry.lesson) if entry and entry.seconds_left > 0 else None

    def all(self, kind: type[_Kind]) -> list[Entry[_Kind]]:
        """Returns the lessons of a kind that still hold, and drops the others."""
        holding = []
        for entry in list(self._by_kind.get(kind, {}).values()):
            if entry.seconds_left > 0:
                holding.append(cast(Entry[_Kind], entry))
            else:
                self.forget(kind, entry.scope)
        return holding

    def covering(self, kind: type[_Kind], request: Scope) -> list[Entry[_Kind]]:
        """Returns the lessons of a kind that apply to a request."""
        return [entry for entry in self.all(kind) if entry.scope.covers(request)]
