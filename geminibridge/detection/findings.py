"""What the rules find, and the search that leads them to the few places worth a look."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal, NamedTuple

Kind = Literal[
    "vendor key", "private key", "password", "token signature", "named secret", "known value"
]


class SecretSpan(NamedTuple):
    start: int
    end: int
    kind: Kind | None  # None for a later line of a private key, which is not counted again


class LinearPattern:
    """A pattern for a whole text. RE2 takes linear time on any input, where `re` may not."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern

    def spans(self, text: str) -> Iterator[tuple[int, int]]:
        # RE2 reads bytes. With one for each character, the places are those of the text.
        encoded = text.encode("ascii", "replace")
        return (match.span() for match in self._compiled.finditer(encoded))

    @cached_property
    def _compiled(self) -> Any:
        import re2  # here, since most commands never look for a secret

        options = re2.Options()
        options.never_capture = True
        options.log_errors = False  # or it writes to stderr when it takes a slower way
        return re2.compile(self._pattern.encode(), options)
