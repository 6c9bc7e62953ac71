"""What another vendor's tools did earlier in a conversation, as text that the model can read."""

import json

from geminibridge.core.conversation import Json, Text
from geminibridge.core.trace import note_names
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.parts import Parts

_NOT_FOR_THE_MODEL = {"id", "cache_control", "citations", "fingerprint", "signature"}


class JsonText(wire.Wire):
    """A part or an item that has no counterpart here. The model gets its fields as JSON."""

    type: str
    shown: Json

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        shown = {name: each for name, each in fields.items() if name not in _NOT_FOR_THE_MODEL}
        return {"type": fields.get("type"), "shown": shown}

    def text(self) -> Text:
        note_names("Types that were passed on as JSON text", [self.type])
        return Text(json.dumps(self.shown, ensure_ascii=False))


class JsonTextPart(JsonText):
    def neutral(self) -> Parts:
        return (self.text(),)
