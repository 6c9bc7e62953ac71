"""The secrets that one client has sent. They are in memory alone, within a bound."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from cachetools import Cache, LRUCache

from geminibridge.detection.finder import KnownValues
from geminibridge.detection.findings import Kind, SecretSpan
from geminibridge.detection.values import is_strong
from geminibridge.policy.masking.echoes import Echoes

CAPACITY = 1_000_000  # characters of secrets
_ENTRY_COST = 100  # so that short ones are bounded in number too
_MAX_LET_OUT = 1000
_MAX_CACHED_TEXTS = 20_000
_MAX_FINDINGS_TO_CACHE = 500


class Secret(NamedTuple):
    value: str
    kind: Kind | None


def cost_of(text: str) -> int:
    return len(text) + _ENTRY_COST


class CachedFinder:
    """Remembers the findings in each text, since an agent sends its whole history every turn.

    It keeps no text: only its length and its hash, which is keyed at random for each process.
    """

    def __init__(self, find: Callable[[str, str], Sequence[SecretSpan]]) -> None:
        self._find = find
        self._findings: dict[tuple[int, int, str], Sequence[SecretSpan]] = {}

    @classmethod
    def of_values(cls, values: Sequence[str]) -> "CachedFinder":
        known = KnownValues(values)
        return cls(lambda text, _field: known.find(text))

    def __call__(self, text: str, field: str) -> Sequence[SecretSpan]:
        key = (hash(text), len(text), field[-_ENTRY_COST:])
        findings = self._findings.get(key)
        if findings is None:
            findings = self._find(text, field) or ()
            if len(self._findings) >= _MAX_CACHED_TEXTS:
                self._findings = {}
            if len(findings) <= _MAX_FINDINGS_TO_CACHE:
                self._findings[key] = findings
        return findings


class Vault:
    """A large request is masked in a thread, so each change briefly takes a lock."""

    def __init__(self, echoes: Echoes) -> None:
        self.echoes = echoes
        self.finder_by_marks: CachedFinder | None = None
        self._lock = threading.Lock()
        self._secrets: LRUCache[str, Secret] = LRUCache(  # by placeholder
            CAPACITY, getsizeof=lambda secret: cost_of(secret.value)
        )
        # What looked like a placeholder in an answer's text, and could not be restored. It may come
        # back in a summary, which does not make it the client's own.
        self._let_out: LRUCache[str, bool] = LRUCache(_MAX_LET_OUT)
        self._changes = 0
        self._finder: tuple[int, CachedFinder] | None = None  # with the changes that it has seen

    @property
    def is_empty(self) -> bool:
        return not self._changes

    def hold(self, placeholder: str, secret: Secret) -> tuple[Secret, bool]:
        """Returns the secret as it was first held, and whether that is only now."""
        with self._lock:
            if held := self._secrets.get(placeholder):
                return held, False
            self._secrets[placeholder] = secret
            self._changes += 1
        return secret, True

    def get(self, placeholder: str) -> Secret | None:
        with self._lock:
            return self._secrets.get(placeholder)

    def finder(self) -> CachedFinder | None:
        """Returns what finds the strong secrets, wherever they stand.

        It also finds the placeholders themselves. One that the client sends is then masked like a
        secret, and so comes back as the text that it was.
        """
        if self.is_empty:
            return None
        with self._lock:
            changes = self._changes
            if self._finder and self._finder[0] == changes:
                return self._finder[1]
            # Reading through the cache would count as using each.
            held = {name: Cache.__getitem__(self._secrets, name) for name in self._secrets}
        values = [secret.value for secret in held.values() if is_strong(secret.value)]
        finder = CachedFinder.of_values([*values, *held])
        self._finder = (changes, finder)
        return finder

    def note_let_out(self, remains: Iterable[str]) -> None:
        with self._lock:
            self._let_out.update(dict.fromkeys(remains, True))

    def was_let_out(self, remains: str) -> bool:
        return remains in self._let_out
