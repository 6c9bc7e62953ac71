"""Ollama's chat messages, which hold their pictures beside the content."""

from geminibridge.core.conversation import Json
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import WireMessage
from geminibridge.dialects.shared.parts import PartList, Parts, joined
from geminibridge.dialects.shared.spelling import Spelling


class ChatMessage(WireMessage):
    images: PartList = []
    name: str = wire.any_of("tool_name", default="")

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        if isinstance(images := fields.get("images"), list):  # each is bare base64
            parts = [
                {"type": "image", "data": each} if isinstance(each, str) else each
                for each in images
            ]
            fields = {**fields, "images": parts}
        return super().rearranged(fields)

    def all_parts(self) -> Parts:
        return (*super().all_parts(), *joined(self.images))


SPELLING = Spelling(items={"message": ChatMessage})
