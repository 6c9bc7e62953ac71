"""The content blocks of a request to Anthropic's Messages API."""

from typing import ClassVar

from geminibridge.core.conversation import Json, Text
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.parts import (
    CallPart,
    MediaPart,
    Parts,
    ResultContent,
    ResultPart,
    SkippedPart,
    TextPart,
    joined,
)
from geminibridge.dialects.shared.spelling import Spelling


class TextOrToolName(TextPart):
    text: str = wire.any_of("text", "tool_name")


class ImageOrDocument(MediaPart):
    holders: ClassVar[tuple[str, ...]] = ("source",)
    source_type: str = ""
    data: str | None = wire.any_of("data", "url", default=None)
    mime_type: str | None = wire.any_of("media_type", default=None)
    content: ResultContent = []

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        return {**super().rearranged(fields), "source_type": cls.held(fields).get("type")}

    def neutral(self) -> Parts:
        if self.source_type == "text" and self.data is not None:
            return self.labelled(Text(self.data))
        if self.source_type == "content":
            return self.labelled(*joined(self.content))
        return super().neutral()


class ToolUse(CallPart):
    arguments: wire.Arguments = wire.any_of("input", default={})


class ToolUseResult(ResultPart):
    call_id: str = wire.any_of("tool_use_id", default="")


SPELLING = Spelling(
    content={
        **dict.fromkeys(("text", "tool_reference"), TextOrToolName),
        **dict.fromkeys(("image", "document"), ImageOrDocument),
    },
    results={"tool_result": ToolUseResult},
    other_parts={
        "tool_use": ToolUse,
        **dict.fromkeys(("thinking", "redacted_thinking", "server_tool_use"), SkippedPart),
        **dict.fromkeys(("web_search_tool_result", "web_fetch_tool_result"), SkippedPart),
    },
)
