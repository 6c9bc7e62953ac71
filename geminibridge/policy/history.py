"""Turns what a client sent into a history that a model accepts."""

from collections.abc import Sequence
from dataclasses import replace

from geminibridge.core.conversation import Conversation, Media, Message, Text
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.trace import note_change, own_text
from geminibridge.policy.limits import HistoryLimits

# Without it, a model guesses at what it can no longer see, and the person is never told.
WINDOW_NOTICE = (
    "The earlier messages of this conversation were left out, so if you are asked about something "
    "that you cannot see here, say so and do not guess."
)


def check_size(messages: Sequence[Message], limits: HistoryLimits) -> None:
    """Refuses too many messages, or one that is too long."""
    listed = [message for message in messages if message.list_name]
    if limits.max_messages and len(listed) > limits.max_messages:
        name = listed[0].list_name
        raise InvalidRequest(
            f"{name} has {len(listed)} entries; the most is {limits.max_messages}. "
            f"Send fewer, or raise MAX_MESSAGES. {limits.fix}",
            cause="over MAX_MESSAGES",
            param=name,
        )
    for message in messages:
        typed = [part for part in message.parts if isinstance(part, Text) and not part.is_file]
        characters = sum(len(part.text) for part in typed)
        if characters > limits.max_message_chars:
            raise InvalidRequest(
                f"{message.request_path} has {characters} characters; the most is "
                f"{limits.max_message_chars}. Shorten it, or raise MAX_MESSAGE_CHARS. "
                f"{limits.fix}",
                cause="over MAX_MESSAGE_CHARS",
                param=message.request_path,
            )


def drop_empty_messages(messages: Sequence[Message]) -> list[Message]:
    """Leaves out empty messages.

    Clients resend an earlier empty message for ever, so only the last one is refused.
    """
    kept = []
    last_turn = next((message for message in reversed(messages) if message.role != "system"), None)
    for message in messages:
        parts = tuple([part for part in message.parts if not isinstance(part, Text) or part.text])
        param = message.request_path
        if message.role == "system" and not all(isinstance(part, Text) for part in parts):
            raise InvalidRequest(
                f"{param}: a system message holds text only. Put media in a user message.",
                param=param,
            )
        if parts:
            kept.append(Message(message.role, parts))
        elif message.role == "user" and message is last_turn:
            raise InvalidRequest(f"{param} is empty. A user message needs content.", param=param)
    if len(kept) < len(messages):
        note_change("Empty messages, and those with only earlier thoughts, were left out.")
    if not kept:
        raise InvalidRequest("messages holds no content. Add a user message.", param="messages")
    return kept


def apply_window(
    messages: Sequence[Message], size: int, *, with_notice: bool
) -> tuple[list[Message], int]:
    """Keeps every system message and the last `size` others. Also returns how many it left out."""
    turn_indexes = [index for index, message in enumerate(messages) if message.role != "system"]
    if not size or len(turn_indexes) <= size:
        return list(messages), 0
    start = turn_indexes[-size]
    dropped = [message for message in messages[:start] if message.role != "system"]
    _note_dropped(dropped)
    kept = [message for message in messages[:start] if message.role == "system"]
    if with_notice:
        kept.append(Message("system", (Text(own_text(WINDOW_NOTICE)),)))
    return [*kept, *messages[start:]], len(dropped)


def _note_dropped(messages: Sequence[Message]) -> None:
    media = [part for message in messages for part in message.parts if isinstance(part, Media)]
    attachments = f", with {_plural(len(media), 'attachment')}" if media else ""
    note_change(f"The history window left out {_plural(len(messages), 'message')}{attachments}.")


def _plural(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def demote_late_system_messages(messages: list[Message]) -> list[Message]:
    """Turns each system message that follows another kind into a user message, in its place.

    At the top it would seem to have held all along, and would spoil the upstream's cache.
    """
    result = []
    has_chat_begun = False
    for message in messages:
        if message.role != "system":
            has_chat_begun = True
        elif has_chat_begun:
            note_change("A system message late in the chat was sent as user text.")
            text = Text(f"<system>\n{message.text}\n</system>")
            message = replace(message, role="user", parts=(text,))
        result.append(message)
    return result


def check_tool_choice(conversation: Conversation) -> None:
    names = {tool.name for tool in conversation.tools}
    choice = conversation.tool_choice
    if choice.name is not None and choice.name not in names:
        raise InvalidRequest("tool_choice names a tool that is not in tools.", param="tool_choice")
    if choice.mode == "required" and not names:
        raise InvalidRequest(
            "tool_choice requires a call, but tools is empty.", param="tool_choice"
        )
