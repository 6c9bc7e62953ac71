"""Estimates a request's size, for when no upstream has counted it."""

from collections.abc import Sequence

from geminibridge.core.conversation import Conversation, Media, Text, ToolCall, ToolResult

_BYTES_AROUND_A_PART = 100


def estimated_tokens(conversation: Conversation) -> int:
    """Estimates a conversation's size, at one token for every four bytes of text."""
    texts = [f"{tool.name}{tool.description}{tool.parameters}" for tool in conversation.tools]
    tokens = 0
    for part in conversation.parts():
        match part:
            case Text(text) | ToolResult(text=text):
                texts.append(text)
            case ToolCall(_, name, arguments):
                texts.append(f"{name}{arguments}")
            case Media():
                tokens += part.estimated_tokens
    return tokens + sum([_utf8_length(text) // 4 + 1 for text in texts])


def _utf8_length(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode())


def estimated_bytes(conversation: Conversation) -> int:
    """Estimates the size of the JSON that a conversation came in, without reading its texts."""
    size = 0
    for part in conversation.parts():
        size += _BYTES_AROUND_A_PART
        if isinstance(part, (Text, ToolResult)):
            size += len(part.text)
        elif isinstance(part, Media):
            size += len(part.base64)
    return size


def estimated_embedding_tokens(texts: Sequence[str]) -> int:
    return sum(len(text) // 4 + 1 for text in texts)
