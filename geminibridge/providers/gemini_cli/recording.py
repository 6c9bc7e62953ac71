"""Google's own chunks, which the CLI's --record-responses writes down.

ACP reports `end_turn` for a whole, a cut and a filtered answer alike, and carries no tool call.
The recording has all of that, but one file serves every session and names none. So a session
claims the entry that matches what it saw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.providers.gemini.response import parts_of

Calls = list[tuple[str, Json]]


@dataclass(frozen=True, eq=False)
class _Entry:
    chunks: list[Json]
    text: str
    calls: Calls
    tokens: tuple[object, object]

    @classmethod
    def parse(cls, line: bytes) -> "_Entry":
        chunks = jsontext.parse(line)["response"]
        parts = [part for chunk in chunks for part in parts_of(chunk)]
        functions = [part["functionCall"] for part in parts if part.get("functionCall")]
        counts = (chunks[-1].get("usageMetadata") if chunks else None) or {}
        return cls(
            chunks,
            "".join(part.get("text") or "" for part in parts if not part.get("thought")),
            [(function["name"], function.get("args") or {}) for function in functions],
            (counts.get("promptTokenCount", 0), counts.get("candidatesTokenCount", 0)),
        )


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._offset = 0
        self._unclaimed: list[_Entry] = []
        path.touch(mode=0o600)

    def claim(self, text: str, result: Json, own_calls: Callable[[], Calls]) -> list[Json] | None:
        """The session's own entry is always there, so a rival can only be one that looks alike."""
        self.collect()
        alike = [entry for entry in self._unclaimed if entry.text == text]
        if len(alike) > 1:
            calls = own_calls() if result.get("stopReason") == "max_turn_requests" else []
            alike = [entry for entry in alike if entry.calls == calls]
            usage = result.get("usage") or {}
            tokens = (usage.get("inputTokens", 0), usage.get("outputTokens", 0))
            alike.sort(key=lambda entry: entry.tokens != tokens)
        if not alike:
            return None
        self._unclaimed.remove(alike[0])
        return alike[0].chunks

    def collect(self) -> None:
        """Moves whole lines to memory, and blanks them: the CLI may be appending the next."""
        with self.path.open("r+b") as file:
            file.seek(self._offset)
            lines, newline, _ = file.read().rpartition(b"\n")
            file.seek(self._offset)
            self._offset += file.write(bytes(len(lines + newline)))
        for line in lines.split(b"\n") if lines else ():
            try:
                self._unclaimed.append(_Entry.parse(line))
            except (ValueError, LookupError, TypeError, AttributeError):
                continue  # its session finds no entry, and fails alone

    def clear(self) -> None:
        """Only while no session is running."""
        self.path.write_bytes(b"")
        self._offset = 0
        self._unclaimed.clear()
