"""Conversations that a client expects the server to keep. In memory only, and not for long."""

import asyncio
import sys
from dataclasses import dataclass
from functools import cached_property

from cachetools import TTLCache

from geminibridge.core.conversation import Media, Message, Text, ToolResult
from geminibridge.core.records import Caller

CAPACITY = 64 * 1024 * 1024
_OVERHEAD = 200  # for each part


@dataclass(frozen=True)
class StoredConversation:
    """A conversation that a later request can continue. `messages` includes the answer.

    `response` is encoded JSON: as objects it would take many times the size that it is counted at.
    """

    messages: tuple[Message, ...]
    response: bytes = b""

    @cached_property
    def size(self) -> int:
        parts = (part for message in self.messages for part in message.parts)
        return len(self.response) + 5 * _OVERHEAD + sum(map(_size_of, parts))


def _size_of(part: object) -> int:
    """Estimates the size in memory. One emoji makes each character of its string four bytes."""
    if isinstance(part, Media):
        return _OVERHEAD + len(part.base64)
    text = part.text if isinstance(part, Text | ToolResult) else repr(part)
    media = part.media if isinstance(part, ToolResult) else ()
    return _OVERHEAD + sys.getsizeof(text) + sum(map(_size_of, media))


class ConversationStore:
    """Keeps conversations in memory. An entry is found only by the client that made it."""

    def __init__(self, seconds: float) -> None:
        self.is_on = seconds > 0
        self._seconds = seconds
        self._entries: TTLCache[tuple[str | None, str], StoredConversation] = TTLCache(
            CAPACITY, seconds, getsizeof=lambda entry: entry.size
        )
        self._sweep: asyncio.TimerHandle | None = None

    def keep(self, caller: Caller, key: str, entry: StoredConversation) -> bool:
        if not self.is_on or entry.size > CAPACITY:
            return False
        self._entries[caller.client_id, key] = entry
        if self._sweep is None:
            self._expire()
        return True

    def recall(self, caller: Caller, key: str) -> StoredConversation | None:
        return self._entries.get((caller.client_id, key))

    def forget(self, caller: Caller, key: str) -> None:
        self._entries.pop((caller.client_id, key), None)

    def why_not_found(self) -> str:
        if not self.is_on:
            return "The bridge keeps no conversations, since CONVERSATION_MEMORY_SECONDS is 0."
        return (
            f"The bridge keeps a conversation for at most {self._seconds:g} seconds, not across a "
            "restart, and not if it was sent with store: false."
        )

    def _expire(self) -> None:
        """Drops old entries on a timer, since the cache itself does so only when it is used."""
        self._entries.expire()
        later = asyncio.get_running_loop().call_later
        self._sweep = later(min(self._seconds, 60), self._expire) if self._entries else None
