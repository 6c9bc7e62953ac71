"""Fill-in-the-middle on a chat model: how to ask, and how to keep only the missing text."""

import re
import secrets
from dataclasses import replace

from geminibridge.core.conversation import Conversation, Message, Text

_OPENING_FENCE = re.compile(r"\s*```[\w+#.-]*[ \t]*\r?\n")
_MAY_BECOME_OPENING = re.compile(r"\s*(`{0,2}|```[\w+#.-]*[ \t]*\r?)")
_CLOSING_FENCE = re.compile(r"(\r?\n)?```\s*\Z")
_MAY_BECOME_CLOSING = re.compile(r"(\r?\n|\r)?(`{0,2}|```\s*)\Z")


def ask(base: Conversation, prefix: str, suffix: str) -> Conversation:
    marker = "<FILL_HERE>"
    while marker in prefix or marker in suffix:
        marker = f"<FILL_HERE_{secrets.token_hex(4)}>"
    instruction = (
        f"The user sends a document with one gap, marked {marker}. Reply with exactly the text "
        "that belongs in the gap, whitespace included. Do not repeat the text around it. "
        "Add no code fence and no explanation."
    )
    messages = (
        *(message for message in base.messages if message.role == "system"),
        Message("system", (Text(instruction),)),
        *(message for message in base.messages if message.role != "system"),
        Message("user", (Text(prefix + marker + suffix),)),
    )
    return replace(base, messages=messages, effort="none", infill=(prefix, suffix))


class FenceRemover:
    """Removes a code fence, chunk by chunk. Models add one even when told not to."""

    def __init__(self) -> None:
        self._held = ""
        self._fenced: bool | None = None

    def feed(self, chunk: str) -> str:
        self._held += chunk
        if self._fenced is None:
            if _MAY_BECOME_OPENING.fullmatch(self._held):
                return ""
            opening = _OPENING_FENCE.match(self._held)
            self._fenced = opening is not None
            self._held = self._held[opening.end() if opening else 0 :]
        tail = _MAY_BECOME_CLOSING.search(self._held) if self._fenced else None
        cut = tail.start() if tail else len(self._held)
        ready, self._held = self._held[:cut], self._held[cut:]
        return ready

    def flush(self) -> str:
        return _CLOSING_FENCE.sub("", self._held) if self._fenced else self._held
