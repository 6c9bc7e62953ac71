"""Prefers the key that last answered a conversation, since a cache is for one key."""

from dataclasses import replace

from geminibridge.core.attempt_events import AttemptEvent, AttemptStarted, Emit, ProviderReturned
from geminibridge.core.conversation import Conversation
from geminibridge.core.errors import BridgeError
from geminibridge.core.keys import Key
from geminibridge.core.notes import Notes
from geminibridge.core.requests import RelayedGeneration
from geminibridge.policy.conversation_keys import conversation_keys
from geminibridge.policy.pipeline import Outbound, Step

_KIND_OF_NOTE = "key"


class KeyAffinityStep(Step):
    def __init__(self, notes: Notes) -> None:
        self._notes = notes

    async def on_request(self, outbound: Outbound) -> Outbound:
        keys = _keys_to_choose_from(outbound)
        if not keys:
            return outbound
        opening, answered = conversation_keys(outbound, _KIND_OF_NOTE)
        if answered is None:  # a new conversation has no preference, so the keys take turns
            return outbound
        labels = await self._notes.recall(outbound.caller.client_id, [answered, opening])
        return replace(outbound, preferred_key=keys.get(labels.get(answered, labels.get(opening))))

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        if not _keys_to_choose_from(outbound):
            return emit
        opening, answered = conversation_keys(outbound, _KIND_OF_NOTE)
        key: Key

        async def remember_key(event: AttemptEvent) -> None:
            nonlocal key
            if isinstance(event, AttemptStarted):
                key = event.record.key
            elif isinstance(event, ProviderReturned):
                self._notes.remember(outbound.caller.client_id, [answered or opening], key.label)
            await emit(event)

        return remember_key


def _keys_to_choose_from(outbound: Outbound) -> dict[str | None, Key]:
    """Returns the target's keys by their labels, if it has several and this is a conversation."""
    if not isinstance(outbound.original, Conversation | RelayedGeneration):
        return {}
    try:
        keys = outbound.target.upstream.provider.ring.keys()
    except BridgeError:
        return {}  # the attempt reports it, and may then try a fallback
    return {key.label: key for key in keys} if len(keys) > 1 else {}
