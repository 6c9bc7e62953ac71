"""What the bridge notes about conversations, so that each request can extend the one before.

A note is a JSON value that nobody changes. Its key is a digest of the conversation that it is
about, so it is found when its client sends that conversation again. Notes are an improvement
only: whoever asks for one must be able to do without it.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from cachetools import TTLCache
from pydantic_core import from_json, to_json

_CAPACITY = 24_000_000  # bytes in memory
_ENTRY_COST = 500  # so that small notes are bounded in number too
_LARGEST_NOTE = _CAPACITY // 10  # a larger one would push out too many others
_SECONDS_IN_MEMORY = 24 * 3600  # reading it again tells the file that a note is still in use


class NoteFile(Protocol):
    """Where notes outlast a restart."""

    async def read(self, client: str, keys: Sequence[bytes]) -> dict[bytes, bytes] | None:
        """Returns the notes that exist, or None if it cannot tell."""

    def write(self, client: str, key: bytes, note: bytes) -> None:
        """Stores a note soon, and never waits."""


class _Entry(NamedTuple):
    note: Any  # None: the file has none
    size: int = 0


class Notes:
    """Keeps each client's notes apart. The owner's token and the URL key have the id None."""

    def __init__(self, file: NoteFile | None = None) -> None:
        self._file = file
        self._cache: TTLCache[tuple[str, bytes], _Entry] = TTLCache(
            _CAPACITY, _SECONDS_IN_MEMORY, getsizeof=lambda entry: entry.size + _ENTRY_COST
        )

    async def recall(self, client_id: str | None, keys: Iterable[bytes]) -> dict[bytes, Any]:
        """Returns the notes that exist, by key."""
        client = client_id or ""
        entries = {key: self._in_memory(client, key) for key in keys}
        unknown = [key for key, entry in entries.items() if entry is None]
        if unknown and self._file is not None:
            stored = await self._file.read(client, unknown)
            if stored is not None:
                for key in unknown:  # one that was noted meanwhile is the newer
                    entries[key] = self._cache.setdefault((client, key), _decode(stored.get(key)))
        return {key: entry.note for key, entry in entries.items() if entry and entry.size}

    def recall_recent(self, client_id: str | None, key: bytes) -> Any:
        """Returns a note if it is in memory, or else None."""
        entry = self._in_memory(client_id or "", key)
        return entry.note if entry else None

    def remember(
        self, client_id: str | None, keys: Iterable[bytes], note: object, *, lasts: bool = True
    ) -> None:
        """Keeps a note under each key. Only one that `lasts` is there after a restart."""
        client = client_id or ""
        encoded = to_json(note)
        if len(encoded) > _LARGEST_NOTE:
            return
        for key in keys:
            self._cache[client, key] = _Entry(note, len(encoded))
            if lasts and self._file is not None:
                self._file.write(client, key, encoded)

    def _in_memory(self, client: str, key: bytes) -> _Entry | None:
        try:  # the cache's own `get` looks twice, and this runs for every turn of a history
            return self._cache[client, key]
        except KeyError:
            return None


def note_key(*pieces: object) -> bytes:
    """Returns a key that is the same after a restart. The first piece names the kind of note."""
    return hashlib.sha256(to_json(pieces)).digest()


def _decode(encoded: bytes | None) -> _Entry:
    return _Entry(from_json(encoded), len(encoded)) if encoded else _Entry(None)
