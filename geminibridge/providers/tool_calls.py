"""What tool calls need on their way to any upstream and back."""

import hashlib
import json
import re
from collections import OrderedDict

from geminibridge.core.conversation import Conversation, Message, ToolCall


class ToolNames:
    """Renames the tools whose names an upstream would refuse, and maps them back."""

    def __init__(self, conversation: Conversation, allowed: str) -> None:
        self._allowed = re.compile(allowed)
        self._originals = {self.outgoing(tool.name): tool.name for tool in conversation.tools}

    def outgoing(self, name: str) -> str:
        if self._allowed.fullmatch(name):
            return name
        readable = re.sub(r"[^A-Za-z0-9_]", "_", name)[:50]
        return f"_{readable}_{hashlib.sha256(name.encode()).hexdigest()[:10]}"

    def incoming(self, name: str) -> str:
        return self._originals.get(name, name)


class CallMemory:
    """What an upstream wants back with a call, such as its thought signature.

    Clients drop fields that they do not know, so it waits here: in memory, bounded, and only as
    an improvement. Ollama clients drop the id too, so the call and its occasion also find it.
    """

    def __init__(self, capacity: int = 8_000_000) -> None:
        self._notes: OrderedDict[bytes, str] = OrderedDict()
        self._room = capacity

    def remember(self, call: ToolCall, occasion: str, note: str) -> None:
        for key in _keys(call, occasion):
            self._room += _cost(self._notes.pop(key, None)) - _cost(note)
            self._notes[key] = note
        while self._room < 0:
            self._room += _cost(self._notes.popitem(last=False)[1])

    def recall(self, call: ToolCall, occasion: str) -> str | None:
        for key in _keys(call, occasion):
            if key in self._notes:
                self._notes.move_to_end(key)
                return self._notes[key]
        return None


def occasions(model: str, turns: list[Message]) -> list[str]:
    """For each turn, and for the answer to come, a digest of the model and the turns before."""
    digest = hashlib.sha256(model.encode())
    digests = [digest.hexdigest()]
    for turn in turns:
        digest.update(b"\0" + (turn.text.encode() if turn.role == "user" else b""))
        digests.append(digest.hexdigest())
    return digests


def _keys(call: ToolCall, occasion: str) -> list[bytes]:
    by_content = json.dumps([occasion, call.name, call.arguments], sort_keys=True)
    return [hashlib.sha256(key.encode()).digest() for key in (call.id, by_content) if key]


def _cost(note: str | None) -> int:
    return 0 if note is None else len(note) + 200
