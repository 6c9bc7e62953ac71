"""Gemini's turns and their parts, which have no `type`."""

from typing import ClassVar

from geminibridge.core.conversation import Role
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import WireMessage
from geminibridge.dialects.shared.parts import MediaPart, PartList, TextPart
from geminibridge.dialects.shared.spelling import Spelling


class Blob(MediaPart):
    holders: ClassVar[tuple[str, ...]] = ("inlineData", "inline_data", "fileData")
    data: str | None = wire.any_of("data", "fileUri", default=None)
    mime_type: str | None = wire.any_of("mime_type", "mimeType", default=None)


class Turn(WireMessage):
    other_roles: ClassVar[dict[str, Role]] = {"model": "assistant"}
    content: PartList = wire.any_of("parts", default=[])


SPELLING = Spelling(content={"text": TextPart, "file": Blob}, items={"message": Turn})
