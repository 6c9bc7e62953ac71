"""Counts the different secrets that were masked, by kind, without keeping any."""

from collections import Counter

from geminibridge.core.trace import Trace

_MAX_SECRETS = 50_000


class MaskedCounts:
    def __init__(self) -> None:
        self.by_kind: Counter[str] = Counter()
        self._seen: set[int] = set()  # hashes, which are keyed at random for each process

    def add(self, trace: Trace) -> None:
        for value, kind in trace.masked.items():
            if kind and hash(value) not in self._seen and len(self._seen) < _MAX_SECRETS:
                self._seen.add(hash(value))
                self.by_kind[kind] += 1
