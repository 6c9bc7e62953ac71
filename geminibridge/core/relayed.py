"""The reply to a relayed request: documents in the upstream's own API, passed on as they came."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

from geminibridge.core.conversation import Json
from geminibridge.core.events import Output
from geminibridge.core.rewriting import TextStreams


@dataclass(frozen=True)
class RelayedChunk:  # it is no ABC, since testing every event against one is slow
    """One document of a reply. A reply that is no stream has one."""

    document: Json = field(repr=False)
    likely_tokens: int = 0  # of output; 0 if it shows no work

    @abstractmethod
    def outputs(self) -> Iterator[Output]:
        """Yields what the document says, in the core's types."""

    @classmethod
    @abstractmethod
    def rewriter(cls, streams: TextStreams) -> Callable[[Self], list[Self]]:
        """Returns a function that takes one reply's chunks in order, and rewrites their texts.

        It may return no chunk or several for one, since a stream can hold text back.
        """
