"""Builds a body's `contents`: the turns, with their calls, results and signatures.

A turn's bytes depend only on that turn and those before it, so Google's cache keeps hitting as an
agent's conversation grows.
"""

from typing import assert_never

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Json, Media, Message, Text, ToolCall, ToolResult
from geminibridge.core.trace import note_change
from geminibridge.providers.shared.tool_calls import ToolNames
from geminibridge.providers.shared.turn_memory import History, Note
from geminibridge.vendors import PLACEHOLDER_SIGNATURE

_FITS_IN_A_RESULT = ("image/", "application/pdf", "text/plain")


class Contents:
    def __init__(
        self,
        history: History,
        names: ToolNames,
        facts: ModelFacts,
        *,
        with_signatures: bool,
        with_searches: bool,
    ) -> None:
        self._history = history
        self._names = names
        self._facts = facts
        self._with_signatures = with_signatures
        self._with_searches = with_searches
        self._call_ids: list[str] = []  # of the latest model turn
        self._responses: list[Json] = []  # each has its text in pieces, until all turns are in
        self._withheld_notes: list[Note] = []  # those whose signature was not sent
        self.has_signatures = False  # any real ones
        self.turns: list[Json] = []
        for index, turn in enumerate(history.turns):
            if turn.role == "assistant":
                self.turns.append({"role": "model", "parts": self._model_parts(index, turn)})
            else:
                self._add_user_turn(turn)
        for response in self._responses:
            response.update({kind: "\n\n".join(pieces) for kind, pieces in response.items()})

    def forget_stale_signatures(self) -> None:
        """Drops the signatures that were withheld, since the request has worked without them."""
        for note in self._withheld_notes:
            self._history.forget_fields(note, "signature", "searches")

    def _model_parts(self, index: int, turn: Message) -> list[Json]:
        call_notes = self._history.notes_on_calls(index)
        parts: list[Json] = []
        self._call_ids = []
        for part in turn.parts:
            if isinstance(part, ToolCall):
                note = call_notes[len(self._call_ids)]
                parts += [*self._search_parts(note, index), self._call_part(part, index, note)]
            elif isinstance(part, Media):
                note = self._history.note_on_picture(part)
                parts.append(_plain_part(part) | self._signature(note, index))
            elif isinstance(part, Text):
                parts.append(_plain_part(part))
        text_parts = [part for part in parts if "text" in part]
        if text_parts and not call_notes:
            note = self._history.note_on_text(index)
            text_parts[-1].update(self._signature(note, index))
            parts = [*self._search_parts(note, index), *parts]
        if "pictures" in self._facts.features:  # these models want a signature on every part
            parts = [{"thoughtSignature": PLACEHOLDER_SIGNATURE, **part} for part in parts]
        return parts

    def _search_parts(self, note: Note | None, index: int) -> list[Json]:
        """Returns the signed parts of Google's own tools that came before this part."""
        is_wanted = self._with_searches and self._with_signatures
        if not (is_wanted and note and self._is_valid(note, index)):
            return []
        parts = list(note.fields.get("searches", ()))
        if parts:
            self.has_signatures = True
        return parts

    def _is_valid(self, note: Note, index: int) -> bool:
        """Says whether the model would accept a note's signature at this place."""
        if not self._history.is_same_model(note):
            return False
        return not self._facts.strict_signatures or self._history.is_same_context(note, index)

    def _call_part(self, call: ToolCall, index: int, note: Note | None) -> Json:
        is_first = not self._call_ids
        call_id = note.fields.get("id") if note else None
        if not call_id or call_id in self._call_ids:
            call_id = f"call-{index}-{len(self._call_ids)}"
        if call_id != call.id:
            note_change("The ids of earlier tool calls were rewritten.")
        self._call_ids.append(call_id)
        function = {"id": call_id, "name": self._names.outgoing(call.name), "args": call.arguments}
        signature = self._signature(note, index)
        if is_first and not signature:
            signature = {"thoughtSignature": PLACEHOLDER_SIGNATURE}
        if signature:
            note_change("A thought signature was added to an earlier tool call.")
        return {"functionCall": function, **signature}

    def _signature(self, note: Note | None, index: int) -> Json:
        """Returns the field to add to a part, or nothing."""
        if not note or not note.fields.get("signature") or not self._is_valid(note, index):
            return {}
        if not self._with_signatures:
            self._withheld_notes.append(note)
            return {}
        self.has_signatures = True
        return {"thoughtSignature": note.fields["signature"]}

    def _add_user_turn(self, turn: Message) -> None:
        """Adds a user's turn, or a turn of tool results.

        Google's guide puts what follows a tool's result inside it. Outside, answers worsen.
        """
        if turn.role == "tool":
            self.turns.append({"role": "user", "parts": []})
        last_parts = self.turns[-1]["parts"] if self.turns and not turn.stands_alone else []
        own_parts: list[Json] = []
        for part in turn.parts:
            match part:
                case ToolResult():  # the history has one for each call, in the calls' order
                    last_parts.append(self._result_part(part, self._call_ids[len(last_parts)]))
                    rest: tuple[Text | Media, ...] = part.media
                case Text() | Media():
                    rest = (part,)
                case ToolCall():
                    raise AssertionError("only the assistant calls tools")
                case _:
                    assert_never(part)
            for item in rest:
                if not self._add_to_last_result(last_parts, item):
                    own_parts.append(_plain_part(item))
        if own_parts:
            self.turns.append({"role": "user", "parts": own_parts})

    def _result_part(self, result: ToolResult, call_id: str) -> Json:
        response = {"error" if result.is_error else "output": [result.text]}
        self._responses.append(response)
        name = self._names.outgoing(result.name)
        return {"functionResponse": {"id": call_id, "name": name, "response": response}}

    def _add_to_last_result(self, parts: list[Json], part: Text | Media) -> bool:
        """Adds a part to the result that `parts` ends with, and says whether it could."""
        result = parts[-1].get("functionResponse") if parts else None
        if result is None:
            return False
        if isinstance(part, Text):
            (pieces,) = result["response"].values()
            pieces.append(part.text)
            return True
        fits = bool(part.base64) and part.mime_type.startswith(_FITS_IN_A_RESULT)
        if fits and self._facts.media_in_results:
            result.setdefault("parts", []).append(_plain_part(part))
            return True
        return False


def _plain_part(part: Text | Media) -> Json:
    if isinstance(part, Text):
        return {"text": part.text}
    if part.url:
        return {"fileData": {"mimeType": part.mime_type, "fileUri": part.url}}
    return {"inlineData": {"mimeType": part.mime_type, "data": part.base64}}
