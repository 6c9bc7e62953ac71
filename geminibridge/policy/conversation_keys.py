"""What a conversation is known by from one request to the next, since no API names it."""

from typing import NamedTuple

from geminibridge.core.conversation import Message, ToolCall
from geminibridge.core.notes import note_key
from geminibridge.core.requests import outline_of
from geminibridge.policy.pipeline import Outbound


class ConversationKeys(NamedTuple):
    opening: bytes  # all that is known at its first request; others may open alike
    answered: bytes | None  # from its second request on


def conversation_keys(outbound: Outbound, kind_of_note: str) -> ConversationKeys:
    """Goes by the first message and the first answer, as the caller sent them.

    The history window would move them. A call's id is enough by itself, so a conversation that has
    one is still known after its tool has changed the first message.
    """
    messages = outline_of(outbound.original).messages
    first = next((message for message in messages if message.role != "system"), None)
    answer = next((message for message in messages if message.role == "assistant"), None)
    opening = note_key(kind_of_note, first and _gist(first))
    if answer is None:
        return ConversationKeys(opening, None)
    calls = answer.calls
    if calls and _has_random_id(calls[0]):
        return ConversationKeys(opening, note_key(kind_of_note, "call", calls[0].id))
    return ConversationKeys(opening, note_key(kind_of_note, opening.hex(), _gist(answer)))


def _gist(message: Message) -> list[str]:
    return [message.text, *(call.name for call in message.calls)]


def _has_random_id(call: ToolCall) -> bool:
    """The bridge's own ids are long. A client that makes its own may only count them."""
    return len(call.id) >= 24
