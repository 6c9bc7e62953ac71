"""Keeps a conversation with the key that it began on, since an upstream's cache is per project."""

from cachetools import LRUCache

from geminibridge.core.conversation import Conversation, Message
from geminibridge.core.keys import Key


class KeyAffinity:
    """One conversation's key. It is known by its first message, and later by its first answer too.

    It is made from the whole conversation, since the history window would move its start.
    """

    def __init__(self, known: "KnownKeys", client_id: str | None, asked: Conversation) -> None:
        turns = [message for message in asked.messages if message.role != "system"]
        answer = next((message for message in turns if message.role == "assistant"), None)
        opening = hash((client_id, *map(_gist, turns[:1])))
        self._known = known
        self._names = [hash((opening, _gist(answer))), opening] if answer else [opening]
        # A new conversation has no preference, so that the keys take turns.
        self.preferred = next(filter(None, map(known.get, self._names)), None) if answer else None

    def remember(self, key: Key) -> None:
        self._known[self._names[0]] = key


class KnownKeys(LRUCache[int, Key]):
    def __init__(self) -> None:
        super().__init__(10_000)


def _gist(message: Message) -> tuple[str, ...]:
    return (message.text, *(call.name for call in message.calls))
