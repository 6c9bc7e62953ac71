"""Remembers what an upstream wants back with its earlier turns, such as thought signatures.

Clients drop fields that they do not know, so it waits in the bridge's notes. A call is found by the
id that the bridge gave it. Many clients drop or rewrite that, so any part is also found by its
content and the conversation that led to it.
"""

import hashlib
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import msgspec
from cachetools import LRUCache

from geminibridge.core import jsontext
from geminibridge.core.conversation import Conversation, Json, Media, Message, ToolCall
from geminibridge.core.event_loop import DIGEST_SPEED, in_thread_if_large
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext
from geminibridge.core.token_estimates import estimated_bytes
from geminibridge.core.turns import as_turns

_MAX_SENT_BACK = 20_000
_SORTED = msgspec.json.Encoder(order="sorted")


@dataclass(frozen=True, slots=True)
class Note:
    """What is remembered about one part.

    `fields` is the provider's own. `model` and `context` say where it was made.
    """

    fields: Json
    model: str
    context: str
    key: bytes  # by which it was found


@dataclass(frozen=True)
class TurnMemory:
    """One provider's view of the notes. Providers of one `realm` take each other's signatures."""

    notes: Notes
    realm: str
    # By client, model and key. A conversation that runs alike must not replace such a note.
    sent_back: LRUCache[tuple[str | None, str, bytes], bool] = field(
        default_factory=lambda: LRUCache(_MAX_SENT_BACK)
    )

    async def history_of(
        self, conversation: Conversation, context: AttemptContext, *, prefill: bool = False
    ) -> "History":
        read = partial(History, conversation, context, self, prefill=prefill)
        history = await in_thread_if_large(estimated_bytes(conversation) // DIGEST_SPEED, read)
        history.recalled = await self.notes.recall(context.client_id, history.keys())
        return history


class History:
    """One request's turns, with their notes. The answer to come is the turn after the last."""

    def __init__(
        self,
        conversation: Conversation,
        context: AttemptContext,
        memory: TurnMemory,
        *,
        prefill: bool = False,
    ) -> None:
        self.system, self.turns = as_turns(conversation, prefill=prefill)
        self.recalled: dict[bytes, Any] = {}
        self._model = context.model
        self._client_id = context.client_id
        self._memory = memory
        self._calls_in_answer: dict[str, int] = {}
        tools = [(tool.name, tool.description, tool.parameters) for tool in conversation.tools]
        self._preamble = hashlib.sha256(jsontext.encode_utf8([self.system, tools])).digest()
        digest = hashlib.sha256(memory.realm.encode())
        self._fingerprints = [digest.digest()]  # each depends only on the turns before it
        self._keys_of_calls: list[list[list[bytes]]] = []  # by turn, and by call
        for index, turn in enumerate(self.turns):
            seen: dict[str, int] = {}
            calls = [(call.id, _canonical(call)) for call in turn.calls]
            self._keys_of_calls.append([self._call_keys(index, *call, seen) for call in calls])
            digest.update(_summary(turn, [content for _, content in calls]).encode())
            self._fingerprints.append(digest.digest())

    def keys(self) -> list[bytes]:
        """Lists every key under which the model's earlier turns may have a note."""
        keys = []
        for index, turn in enumerate(self.turns):
            if turn.role != "assistant":
                continue
            for call_keys in self._keys_of_calls[index]:
                keys += call_keys
            if not self._keys_of_calls[index]:  # the text beside a call has no note
                keys += self._text_keys(index, turn.text)
            keys += [self._picture_key(part) for part in turn.parts if isinstance(part, Media)]
        return keys

    def notes_on_calls(self, index: int) -> list[Note | None]:
        return [self._recall(keys) for keys in self._keys_of_calls[index]]

    def note_on_text(self, index: int) -> Note | None:
        return self._recall(self._text_keys(index, self.turns[index].text))

    def note_on_picture(self, picture: Media) -> Note | None:
        return self._recall([self._picture_key(picture)])

    def is_same_model(self, note: Note) -> bool:
        return note.model == self._model

    def is_same_context(self, note: Note, index: int) -> bool:
        """Whether the system text, the tools and the turns before are as they were then."""
        return note.context == self._context_at(index)

    def remember_call(self, call: ToolCall, fields: Json) -> None:
        self._remember(
            self._call_keys(-1, call.id, _canonical(call), self._calls_in_answer), fields
        )

    def remember_text(self, text: str, fields: Json) -> None:
        self._remember(self._text_keys(-1, text), fields)

    def remember_picture(self, picture: Media, fields: Json) -> None:
        self._remember([self._picture_key(picture)], fields)

    def forget_fields(self, note: Note, *names: str) -> None:
        fields = {name: value for name, value in note.fields.items() if name not in names}
        self._memory.sent_back.pop((self._client_id, note.model, note.key), None)
        self._store([note.key], fields, note.model, note.context)

    def _call_keys(
        self, index: int, call_id: str, content: str, seen: dict[str, int]
    ) -> list[bytes]:
        # Identical calls in one turn are told apart by their order.
        seen[content] = seen.get(content, 0) + 1
        by_id = [self._key_without_context(f"id {call_id}")] if call_id else []
        return [*by_id, *self._keys(index, f"call {seen[content]} {content}")]

    def _text_keys(self, index: int, text: str) -> list[bytes]:
        return self._keys(index, f"text {text.strip()}")

    def _picture_key(self, picture: Media) -> bytes:
        return self._key_without_context(f"picture {picture.digest()}")

    def _key_without_context(self, content: str) -> bytes:
        return hashlib.sha256(self._fingerprints[0] + content.encode()).digest()

    def _keys(self, index: int, content: str) -> list[bytes]:
        """Returns a strict key and a loose one.

        The second still fits after a client has changed its system text or its tools.
        """
        loose = hashlib.sha256(self._fingerprints[index] + content.encode()).digest()
        return [hashlib.sha256(self._preamble + loose).digest(), loose]

    def _context_at(self, index: int) -> str:
        return hashlib.sha256(self._preamble + self._fingerprints[index]).hexdigest()

    def _recall(self, keys: list[bytes]) -> Note | None:
        for key in keys:
            if stored := self.recalled.get(key):
                self._memory.sent_back[self._client_id, stored["model"], key] = True
                return Note(stored["fields"], stored["model"], stored["context"], key)
        return None

    def _remember(self, keys: list[bytes], fields: Json) -> None:
        sent_back = self._memory.sent_back
        free_keys = [key for key in keys if (self._client_id, self._model, key) not in sent_back]
        self._store(free_keys, fields, self._model, self._context_at(-1))

    def _store(self, keys: list[bytes], fields: Json, model: str, context: str) -> None:
        stored = {"fields": fields, "model": model, "context": context}
        self._memory.notes.remember(self._client_id, keys, stored)


def _canonical(call: ToolCall) -> str:
    """Spells a call so that it matches after a round trip through a client.

    JavaScript clients hand 1.0 back as 1, and round what is above 2**53.
    """
    return _SORTED.encode([call.name, _with_floats(call.arguments)]).decode()


def _with_floats(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_floats(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_floats(item) for item in value]
    return float(value) if type(value) is int else value


def _summary(turn: Message, calls: list[str]) -> str:
    """Describes a turn without what clients rewrite: ids, and the text beside a call."""
    if calls:
        return "\0".join([turn.role, *calls, ""])
    pieces = [
        part.digest() if isinstance(part, Media) else part.text.strip()
        for part in turn.parts
        if not isinstance(part, ToolCall)
    ]
    return "\0".join([turn.role, *pieces, ""])
