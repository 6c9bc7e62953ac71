"""Holds a model's output to what the caller asked for, and decides how it ended."""

import re
from collections.abc import Callable, Sequence

from geminibridge.core.conversation import Conversation, ToolCall
from geminibridge.core.errors import ModelError
from geminibridge.core.events import Event, Finish, TextDelta, ThoughtDelta
from geminibridge.core.infill import FenceRemover


class StopCutter:
    """Upstreams take four or five stop sequences, or none; autocomplete clients send a dozen."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = stops
        self._pattern = re.compile("|".join(map(re.escape, stops)) or "(?!)")
        self._longest = max(map(len, stops), default=0)
        self._held = ""
        self.stopped = False

    def feed(self, chunk: str) -> str:
        if self.stopped:
            return ""
        text, self._held = self._held + chunk, ""
        if found := self._pattern.search(text):
            self.stopped = True
            return text[: found.start()]
        for start in range(max(len(text) - self._longest + 1, 0), len(text)):
            if any(stop.startswith(text[start:]) for stop in self._stops):
                text, self._held = text[:start], text[start:]
                break
        return text

    def flush(self) -> str:
        held, self._held = self._held, ""
        return held


class Output:
    def __init__(self, conversation: Conversation, emit: Callable[[Event], None]) -> None:
        self._conversation = conversation
        self._emit = emit
        self._fences = FenceRemover() if conversation.is_infill else None
        self._stops = StopCutter(conversation.sampling.stop)
        self._has_text = self._has_call = False

    def add(self, event: TextDelta | ThoughtDelta | ToolCall) -> None:
        if self._stops.stopped:
            return  # the stream is still read to its end, which holds the usage
        if isinstance(event, TextDelta):
            self._has_text = True
            self._say(
                self._stops.feed(self._fences.feed(event.text) if self._fences else event.text)
            )
        elif isinstance(event, ThoughtDelta):
            self._emit(event)
        elif self._conversation.tool_choice.parallel or not self._has_call:
            self._say(self._stops.flush())
            self._has_call = True
            self._emit(event)

    def close(self, finish: Finish) -> Finish:
        if self._fences:
            self._say(self._stops.feed(self._fences.flush()))
        self._say(self._stops.flush())
        if finish.reason in ("length", "content_filter") and not self._stops.stopped:
            return finish
        # A gap may need no filling. Anything else that is empty has gone wrong.
        if not (self._has_text or self._has_call or self._conversation.is_infill):
            raise ModelError("The model gave an empty answer. Try again.", passing=True)
        return Finish("tool_calls" if self._has_call else "stop", finish.usage)

    def _say(self, text: str) -> None:
        if text:
            self._emit(TextDelta(text))
