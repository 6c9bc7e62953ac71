"""A message with a role and content. Each dialect adds its own fields and roles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Json,
    Message,
    Role,
    ToolCall,
    ToolResult,
    tool_message,
)
from geminibridge.core.trace import note_change
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.parts import PartList, Parts, joined, tool_content
from geminibridge.dialects.shared.spelling import Earlier, by_type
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


class WireMessage(wire.Wire):
    other_roles: ClassVar[dict[str, Role]] = {}
    role: Literal["system", "user", "assistant", "tool"]
    content: PartList = []
    name: str = ""  # in a tool's message, the tool's

    @classmethod
    def _usual_role(cls, role: Any) -> Any:
        return cls.other_roles.get(role.lower(), role.lower()) if isinstance(role, str) else role

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        return {**fields, "role": cls._usual_role(fields.get("role"))}

    @model_validator(mode="before")
    @classmethod
    def _with_tool_content(cls, value: Any, info: ValidationInfo) -> Any:
        has_content = isinstance(value, dict) and value.get("content") is not None
        if has_content and cls._usual_role(value.get("role")) == "tool":
            return {**value, "content": tool_content(value["content"], info)}
        return value

    def all_parts(self) -> Parts:
        return joined(self.content)

    def calls(self) -> list[ToolCall]:
        """Returns the calls that stand beside the content."""
        return []

    def answered_call(self) -> str:
        """Returns the id of the call that a tool's message answers, if the dialect has one."""
        return ""

    def neutral(self) -> Message:
        parts = self.all_parts()
        misplaced = ToolResult if self.role == "assistant" else ToolCall
        if any(isinstance(part, misplaced) for part in parts):
            raise ValueError("has a misplaced part: calls are the assistant's, results the user's")
        if self.role == "assistant":
            return Message("assistant", (*parts, *self.calls()))
        if self.role == "tool" and not any(isinstance(part, ToolResult) for part in parts):
            return tool_message(ToolResult(self.answered_call(), self.name, ""), parts)
        return Message(self.role, parts)


def _is_a_turn(message: Any) -> bool:
    return isinstance(message, dict) and message.get("role") not in ("system", "developer")


def _as_history(value: Any) -> Any:
    """Reads text as one message, and marks a list's turns before the newest as earlier."""
    if isinstance(value, str):
        return [{"role": "user", "content": value}]
    if not isinstance(value, list):
        return value
    newest = next(filter(_is_a_turn, reversed(value)), None)
    return [Earlier(each) if each is not newest and _is_a_turn(each) else each for each in value]


AS_HISTORY = BeforeValidator(_as_history)
OneMessage = Annotated[Message, by_type(lambda spelling: spelling.items, lambda *_: "message")]
MessageList = Annotated[list[OneMessage], Field(min_length=1), AS_HISTORY]


def system_messages(name: str, content: list[Parts]) -> list[Message]:
    """Turns a request's `system` or `instructions` into messages."""
    return [Message("system", parts, name) for parts in content]


def located(name: str, messages: Sequence[Message]) -> list[Message]:
    """Marks each message with its place in the request's list of that name."""
    return [_at(f"{name}[{index}].content", message) for index, message in enumerate(messages)]


def _at(source: str, message: Message) -> Message:
    if isinstance(message, Update):
        return replace(message, source=source)
    return Message(message.role, message.parts, source)  # several times as fast as `replace`
