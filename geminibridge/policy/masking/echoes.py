"""How to know a restored secret again, without keeping it.

A weak secret cannot be searched for, so an `Echo` has its place in the text where it was restored.
A strong one is searched for while the vault holds it, and by its `Mark` after a restart. Neither
has any text or value, so both can be stored.
"""

import hmac
import json
import re
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, Self, TypeVar

from pydantic import BaseModel

from geminibridge.detection.findings import Kind, SecretSpan

_KEPT_SECONDS = 30 * 24 * 3600  # after the last use
_MAX_ENTRIES = 5000  # of each kind
_RENEWED_AFTER = 24 * 3600  # so that using an entry seldom needs a write
_WORD = re.compile(r"[^\W_]+")


class Place(NamedTuple):
    start: int
    end: int
    kind: Kind | None
    is_escaped: bool  # for a JSON string

    def moved(self, distance: int) -> "Place":
        return self._replace(start=max(self.start + distance, 0), end=self.end + distance)

    def value_in(self, text: str) -> str:
        written = text[self.start : self.end]
        return str(json.loads(f'"{written}"')) if self.is_escaped else written


class Echo(NamedTuple):
    used: float
    length: int
    places: list[Place]


class Mark(NamedTuple):
    used: float
    length: int
    kind: Kind | None
    word_start: int  # of the value's longest word
    word_checksum: int  # too short to tell the word; it only picks the places worth a digest


_Entry = TypeVar("_Entry", bound=Echo | Mark)


class EchoRecord(BaseModel):
    """Each entry stands under a keyed digest of its text or value."""

    version: Literal[1] = 1
    echoes: dict[str, Echo] = {}
    marks: dict[str, Mark] = {}

    def merged(self, other: "EchoRecord") -> Self:
        """Returns the entries of both, without the expired ones and within the bound."""
        echoes = _merge(self.echoes, other.echoes)
        return self.model_copy(update={"echoes": echoes, "marks": _merge(self.marks, other.marks)})


class EchoStore(Protocol):
    """Where records outlast a restart. All but `version` may wait for the disk."""

    def version(self, client_id: str | None) -> object:
        """Returns something that changes with the record, or None if there is no record."""

    def read(self, client_id: str | None) -> EchoRecord:
        """Raises if it cannot, since a request must then not be sent."""

    def add(self, client_id: str | None, new: EchoRecord) -> bool:
        """Merges entries into the record, and says whether it could."""


class Echoes:
    """One client's. Clients trim texts, so the white space around one does not count."""

    def __init__(self, key: Callable[[], bytes]) -> None:
        self.stored_version: object = None  # of the record that was last loaded
        self._key = key
        self._record = EchoRecord()
        self._unsaved = EchoRecord()
        self._lengths: set[int] = set()  # of the echoes, so that most texts need no digest
        # The marks of values that this process has not restored itself, by their word's checksum.
        self._foreign_marks: dict[int, list[str]] = {}

    def load(self, stored: EchoRecord) -> bool:
        """Adds what is stored, and says whether `find_marked` may now find more."""
        new_marks = stored.marks.keys() - self._record.marks.keys()
        self._set_record(self._record.merged(stored))
        foreign = defaultdict(list)
        earlier = (digest for digests in self._foreign_marks.values() for digest in digests)
        for digest in {*earlier, *new_marks} & self._record.marks.keys():
            foreign[self._record.marks[digest].word_checksum].append(digest)
        self._foreign_marks = dict(foreign)
        return bool(new_marks)

    def take_unsaved(self) -> EchoRecord | None:
        if not (self._unsaved.echoes or self._unsaved.marks):
            return None
        unsaved = self._unsaved
        self._unsaved = EchoRecord()
        self._set_record(self._record.merged(unsaved))  # which keeps it within the bound
        return unsaved

    def put_back(self, unsaved: EchoRecord) -> None:
        self._unsaved = self._unsaved.merged(unsaved)

    def remember_text(self, text: str, field: str, places: Sequence[Place]) -> None:
        stripped = text.strip()
        indent = len(text) - len(text.lstrip())
        echo = Echo(time.time(), len(stripped), [place.moved(-indent) for place in places])
        digest = self._digest(stripped, field)
        self._record.echoes[digest] = self._unsaved.echoes[digest] = echo
        self._lengths.add(echo.length)

    def remember_value(self, value: str, kind: Kind | None) -> None:
        digest = self._digest(value)
        known = self._record.marks.get(digest)
        word = max(_WORD.finditer(value), key=lambda word: len(word[0]), default=None)
        if word and (known is None or _is_due_for_renewal(known)):
            mark = Mark(time.time(), len(value), kind, word.start(), _checksum(word[0]))
            self._record.marks[digest] = self._unsaved.marks[digest] = mark

    def places_in(self, text: str, field: str) -> list[Place] | None:
        """Returns where the secrets stand, if this is a text that was restored."""
        if not self._lengths:
            return None
        stripped = text.strip()
        if len(stripped) not in self._lengths:
            return None
        if not (echo := self._record.echoes.get(self._digest(stripped, field))):
            return None
        if _is_due_for_renewal(echo):
            self.remember_text(stripped, field, echo.places)
        indent = len(text) - len(text.lstrip())
        return [place.moved(indent) for place in echo.places]

    def find_marked(self, text: str, _field: str = "") -> list[SecretSpan]:
        """Finds the values that an earlier bridge has restored, or another."""
        found = []
        for word in _WORD.finditer(text):
            for digest in self._foreign_marks.get(_checksum(word[0]), ()):
                if (mark := self._record.marks.get(digest)) is None:
                    continue
                start = max(word.start() - mark.word_start, 0)
                value = text[start : start + mark.length]
                if self._digest(value) == digest:
                    self.remember_value(value, mark.kind)
                    found.append(SecretSpan(start, start + mark.length, mark.kind))
        return found

    def _set_record(self, record: EchoRecord) -> None:
        self._lengths = {echo.length for echo in record.echoes.values()}
        self._record = record

    def _digest(self, text: str, field: str = "") -> str:
        return hmac.digest(self._key(), f"{field}\0{text}".encode(), "sha256")[:12].hex()


def _merge(ours: dict[str, _Entry], theirs: dict[str, _Entry]) -> dict[str, _Entry]:
    cutoff = time.time() - _KEPT_SECONDS
    oldest_first = sorted([*ours.items(), *theirs.items()], key=lambda item: item[1].used)
    merged: dict[str, _Entry] = {}
    for digest, entry in oldest_first:
        merged.pop(digest, None)  # so that it moves to the end
        if entry.used > cutoff:
            merged[digest] = entry
    return dict(list(merged.items())[-_MAX_ENTRIES:])


def _checksum(word: str) -> int:
    return len(word) << 12 | zlib.crc32(word.encode()) & 0xFFF


def _is_due_for_renewal(entry: Echo | Mark) -> bool:
    return time.time() - entry.used > _RENEWED_AFTER
