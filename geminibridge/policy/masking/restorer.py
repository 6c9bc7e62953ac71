"""Puts the real values back into an answer, and keeps a bad placeholder from reaching a tool."""

import json
from collections.abc import Callable, Iterator
from functools import cached_property

from geminibridge.core.attempt_events import AttemptEvent, Emit, ProviderReturned
from geminibridge.core.conversation import Conversation, Text, ToolCall, ToolResult
from geminibridge.core.errors import DamagedPlaceholder
from geminibridge.core.events import Output
from geminibridge.detection.values import is_strong
from geminibridge.policy.masking import placeholders
from geminibridge.policy.masking.echoes import Place
from geminibridge.policy.masking.placeholders import PLACEHOLDER
from geminibridge.policy.masking.vault import Vault


class RestoringStream:
    """Restores one text that comes in pieces, and gives the whole of it to `on_end`.

    With `in_json`, a value is escaped for a string. `field` is the name that the text stands under.
    """

    def __init__(
        self,
        vault: Vault,
        on_end: Callable[[str], None] = lambda _: None,
        *,
        in_json: bool = False,
        field: str = "",
    ) -> None:
        self._vault = vault
        self._on_end = on_end
        self._in_json = in_json
        self._field = field
        self._held = ""
        self._restored: list[str] = []
        self._length = 0  # of all that is restored
        self._places: list[Place] = []
        self._needs_echo = False

    def feed(self, piece: str) -> str:
        if self._vault.is_empty and not self._held:
            self._add(piece)
            return piece
        text = self._held + piece
        last_end = max((match.end() for match in PLACEHOLDER.finditer(text)), default=0)
        unfinished = placeholders.start_of_unfinished(text, last_end)
        self._held = text[unfinished:]
        return self._restore(text[:unfinished])

    def flush(self) -> str:
        restored = "".join(self._restored) + self._held
        if self._needs_echo:
            self._vault.echoes.remember_text(restored, self._field, self._places)
        self._on_end(restored)
        return self._held

    def _restore(self, text: str) -> str:
        can_be_found_again = True
        places = []
        pieces = []
        position = 0
        growth = 0  # by how much the restored text is longer so far
        for match in PLACEHOLDER.finditer(text):
            if secret := self._vault.get(match[0]):
                value = secret.value
                if self._in_json:
                    value = json.dumps(value, ensure_ascii=False)[1:-1]
                is_escaped = value != secret.value
                is_searchable = is_strong(secret.value)
                if is_escaped or not is_searchable:
                    can_be_found_again = False
                if is_searchable:
                    self._vault.echoes.remember_value(secret.value, secret.kind)
                start = match.start() + growth
                places.append(Place(start, start + len(value), secret.kind, is_escaped))
                pieces += [text[position : match.start()], value]
                position = match.end()
                growth += len(value) - len(match[0])
        restored = "".join([*pieces, text[position:]])
        if not can_be_found_again:
            self._needs_echo = True
            # Some clients keep each piece by itself.
            self._vault.echoes.remember_text(restored, self._field, places)
        self._places += [place.moved(self._length) for place in places]
        self._add(restored)
        return restored

    def _add(self, restored: str) -> None:
        self._restored.append(restored)
        self._length += len(restored)


class Restorer:
    """Restores one answer. `sent` is the request as the client wrote it."""

    def __init__(self, vault: Vault, sent: Conversation) -> None:
        self._vault = vault
        self._sent = sent

    def new_stream(self) -> RestoringStream:
        in_json = self._sent.json_output is not None
        return RestoringStream(self._vault, self._note_let_out, in_json=in_json)

    def restore_argument(self, text: str, field: str = "") -> str:
        stream = RestoringStream(self._vault, field=field)
        restored = stream.feed(text) + stream.flush()
        if self._not_the_clients_own(restored):
            raise DamagedPlaceholder
        return restored

    def _note_let_out(self, text: str) -> None:
        self._vault.note_let_out(self._not_the_clients_own(text))

    def _not_the_clients_own(self, text: str) -> set[str]:
        suspects = self._suspects_in(text)
        return suspects - self._clients_own if suspects else suspects

    def _suspects_in(self, text: str) -> set[str]:
        suspects = placeholders.remains_in(text)
        if not self._vault.is_empty:
            by_id = placeholders.placeholders_by_id_in(text)
            suspects.update(word for word, whole in by_id.items() if self._vault.get(whole))
        return suspects

    @cached_property
    def _clients_own(self) -> set[str]:
        """What only looks like a placeholder, and is ordinary text since the client sent it."""
        found = set().union(*map(self._suspects_in, _texts_of_client(self._sent)))
        return {suspect for suspect in found if not self._vault.was_let_out(suspect)}


def _texts_of_client(conversation: Conversation) -> Iterator[str]:
    """Leaves out the model's earlier words, which may hold a placeholder that it had damaged."""
    for tool in conversation.tools:
        yield tool.description
    for message in conversation.messages:
        for part in message.parts:
            if isinstance(part, ToolCall):
                yield json.dumps(part.arguments)
            elif isinstance(part, Text | ToolResult) and message.role != "assistant":
                yield part.text


class CallsAtTheEnd:
    """Holds an answer back from its first call on, so that a bad later call allows a retry."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._held: list[AttemptEvent] = []

    async def __call__(self, event: AttemptEvent) -> None:
        if isinstance(event, ToolCall) or (self._held and isinstance(event, Output)):
            self._held.append(event)
            return
        if isinstance(event, ProviderReturned):
            while self._held:
                await self._emit(self._held.pop(0))
        await self._emit(event)
