"""Ends a stream of text at a stop sequence."""

from bisect import bisect_left
from collections.abc import Sequence


class StopCutter:
    """Ends text at a stop sequence.

    Upstreams take four or five stop sequences, or none; autocomplete clients send a dozen.
    """

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = stops
        self._sorted = sorted(stops)
        self._longest = max(map(len, stops), default=0)
        self._held = ""
        self.matched: str | None = None

    @property
    def stopped(self) -> bool:
        return self.matched is not None

    def feed(self, chunk: str) -> str:
        if self.stopped:
            return ""
        if not self._stops:
            return chunk
        text = self._held + chunk
        self._held = ""
        if matches := [stop for stop in self._stops if stop in text]:
            self.matched = min(matches, key=text.index)
            return text[: text.index(self.matched)]
        for start in range(max(len(text) - self._longest + 1, 0), len(text)):
            if self._begins_a_stop(text[start:]):
                self._held = text[start:]
                return text[:start]
        return text

    def _begins_a_stop(self, text: str) -> bool:
        place = bisect_left(self._sorted, text)  # those that begin so come right after it
        return place < len(self._sorted) and self._sorted[place].startswith(text)

    def flush(self) -> str:
        held = self._held
        self._held = ""
        return held
