"""Puts the real values back into an answer, and keeps a bad placeholder from reaching a tool."""

import json
from collections.abc import Iterator
from functools import cached_property

from geminibridge.core.attempt_events import AttemptEvent, Emit, ProviderReturned
from geminibridge.core.conversation import Conversation, Text, ToolCall, ToolResult
from geminibridge.core.errors import DamagedPlaceholder
from geminibridge.core.events import Output
from geminibridge.detection.values import is_strong
from geminibridge.policy.masking import placeholders
from geminibridge.policy.masking.placeholders import PLACEHOLDER
from geminibridge.policy.masking.vault import Vault


class RestoringStream:
    """Restores one text that comes in pieces. With `in_json`, a value is escaped for a string."""

    def __init__(self, vault: Vault, *, in_json: bool = False) -> None:
        self._vault = vault
        self._in_json = in_json
        self._held = ""
        self._as_written: list[str] = []
        self._as_restored: list[str] = []
        self._needs_echo = False

    def feed(self, piece: str) -> str:
        if self._vault.is_empty:
            return piece
        text = self._held + piece
        last_end = max((match.end() for match in PLACEHOLDER.finditer(text)), default=0)
        unfinished = placeholders.start_of_unfinished(text, last_end)
        self._held = text[unfinished:]
        return self._restore(text[:unfinished])

    def flush(self) -> str:
        if self._needs_echo:
            restored = "".join(self._as_restored) + self._held
            self._vault.remember_echo(restored, "".join(self._as_written) + self._held)
        return self._held

    def _restore(self, text: str) -> str:
        can_be_found_again = True
        pieces = []
        position = 0
        for match in PLACEHOLDER.finditer(text):
            if secret := self._vault.get(match[0]):
                value = secret.value
                if self._in_json:
                    value = json.dumps(value, ensure_ascii=False)[1:-1]
                if value != secret.value or not is_strong(value):
                    can_be_found_again = False
                pieces += [text[position : match.start()], value]
                position = match.end()
        restored = "".join([*pieces, text[position:]])
        if not can_be_found_again:
            self._needs_echo = True
            self._vault.remember_echo(restored, text)  # some clients keep each piece by itself
        self._as_written.append(text)
        self._as_restored.append(restored)
        return restored


class ArgumentRestorer:
    """Restores a text in a tool call's arguments. `sent` is the request as the client wrote it."""

    def __init__(self, vault: Vault, sent: Conversation) -> None:
        self._vault = vault
        self._sent = sent

    def __call__(self, text: str, field: str = "") -> str:
        stream = RestoringStream(self._vault)
        restored = stream.feed(text) + stream.flush()
        suspects = self._suspects_in(restored)
        if suspects and not suspects <= self._clients_own:
            raise DamagedPlaceholder
        return restored

    def _suspects_in(self, text: str) -> set[str]:
        suspects = placeholders.remains_in(text)
        if not self._vault.is_empty:
            by_id = placeholders.placeholders_by_id_in(text)
            suspects.update(word for word, whole in by_id.items() if self._vault.get(whole))
        return suspects

    @cached_property
    def _clients_own(self) -> set[str]:
        """What only looks like a placeholder, and is ordinary text since the client sent it."""
        return set().union(*map(self._suspects_in, _texts_of_client(self._sent)))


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
