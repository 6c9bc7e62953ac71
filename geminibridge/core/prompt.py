"""The part of a request that an upstream may cache."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class CacheablePrompt:
    """Any values that can be written as JSON, in the order in which a cache matches them."""

    tools: object = field(repr=False)
    system: object = field(repr=False)
    turns: Sequence[object] = field(repr=False)
