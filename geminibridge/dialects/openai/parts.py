"""OpenAI's content parts, and the variants that the AI SDK and LangChain send to its routes."""

from typing import ClassVar

from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.parts import (
    CallPart,
    MediaPart,
    ResultContent,
    ResultPart,
    SkippedPart,
    TextPart,
)
from geminibridge.dialects.shared.spelling import Spelling


class TextOrRefusal(TextPart):
    text: str = wire.any_of("text", "refusal")


class Attachment(MediaPart):
    holders: ClassVar[tuple[str, ...]] = (
        "image_url",
        "image",
        "file",
        "input_audio",
        "audio_url",
        "video_url",
    )
    data: str | None = wire.any_of("data", "file_data", "url", "file_url", "base64", default=None)
    mime_type: str | None = wire.any_of("mime_type", "mimeType", "mediaType", default=None)
    format: str | None = None

    def stated_type(self) -> str | None:
        if self.mime_type or not self.format:
            return self.mime_type
        return self.format if "/" in self.format else f"audio/{self.format}"


class SdkCall(CallPart):
    id: str = wire.any_of("id", "toolCallId", default="")
    name: wire.NameOrEmpty = wire.any_of("name", "toolName", default="")
    arguments: wire.Arguments = wire.any_of("input", "arguments", "args", default={})


class SdkResult(ResultPart):
    call_id: str = wire.any_of("tool_call_id", "toolCallId", default="")
    content: ResultContent = wire.any_of("output", "result", default=[])


SPELLING = Spelling(
    content={
        **dict.fromkeys(("text", "input_text", "output_text", "refusal"), TextOrRefusal),
        **dict.fromkeys(("image_url", "image", "input_image", "file", "input_file"), Attachment),
        "computer_screenshot": Attachment,
        **dict.fromkeys(("input_audio", "audio", "audio_url"), Attachment),
        **dict.fromkeys(("video_url", "video", "input_video"), Attachment),
    },
    results={"tool-result": SdkResult},
    other_parts={"tool-call": SdkCall, "tool_call": SdkCall, "reasoning": SkippedPart},
)
