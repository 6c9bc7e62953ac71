"""Messages that change the tools or the effort for the rest of a conversation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from geminibridge.core.conversation import Conversation, Effort, Message
from geminibridge.core.trace import note_change
from geminibridge.dialects.shared.tools import WireTool


@dataclass(frozen=True, slots=True)
class Update(Message):
    """A message with settings. The request applies them, and the core sees a plain message."""

    tools: tuple[WireTool, ...] = ()  # those that it defines
    is_offered: tuple[tuple[str, bool], ...] = ()  # by name, the tools that it adds or removes
    effort: Effort | None = None
    lasts_one_turn: bool = False  # its parts are shown only until the next user message


def offered_tools(own: Sequence[WireTool], messages: Sequence[Message]) -> list[WireTool]:
    """Lists the tools of the history and of the request, with the latest definition first."""
    updates = [each for each in messages if isinstance(each, Update)]
    is_offered = dict(change for update in updates for change in update.is_offered)
    defined = (tool for update in reversed(updates) for tool in update.tools)
    return [tool for tool in (*defined, *own) if is_offered.get(tool.name or tool.type, True)]


def with_updates(conversation: Conversation) -> Conversation:
    """Applies the history's latest effort, and empties the messages whose turn has passed."""
    updates = {at: e for at, e in enumerate(conversation.messages) if isinstance(e, Update)}
    if not updates:
        return conversation
    messages, effort = list(conversation.messages), conversation.effort
    last_turn = max((at for at, each in enumerate(messages) if each.role == "user"), default=0)
    for at, update in updates.items():
        effort = update.effort or effort
        if update.lasts_one_turn and at < last_turn:
            note_change("A system message was left out, as its clear_at asks.")
            messages[at] = replace(update, parts=())
    return replace(conversation, messages=tuple(messages), effort=effort)
