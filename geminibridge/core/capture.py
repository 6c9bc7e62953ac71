"""The bytes of one request, as the inspector collects them while it runs."""

from dataclasses import dataclass, field

from geminibridge.core.conversation import Conversation
from geminibridge.core.events import Output
from geminibridge.core.records import Attempt

MAX_BYTES = 96 * 1024 * 1024  # room for the largest usual body, twice, and a reply


@dataclass
class Body:
    content_type: str = "application/json"
    kept: bytearray = field(default_factory=bytearray)
    size: int = 0  # also counts what there was no room for


@dataclass
class Send:
    """One attempt's body and reply."""

    attempt: Attempt
    body: Body = field(default_factory=Body)
    status: int | None = None
    reply: Body = field(default_factory=Body)
    outputs: list[Output] = field(default_factory=list)


class Capture:
    """What the client sent, each attempt's body and reply, and what the client got."""

    def __init__(self) -> None:
        self.forget()
        self._room = MAX_BYTES

    def forget(self) -> None:
        """Drops all that it holds, and takes no more."""
        self._room = 0
        self.client_sent, self.client_got = Body(), Body()
        self.conversation: Conversation | None = None  # as it goes to a provider
        self.sends: dict[str, Send] = {}  # by the attempt's id

    def add(self, body: Body, data: bytes) -> None:
        kept = data[: self._room]
        body.kept += kept
        body.size += len(data)
        self._room -= len(kept)

    def add_send(self, attempt: Attempt, data: bytes) -> Send:
        send = self.sends[attempt.id] = Send(attempt)
        self.add(send.body, data)
        return send

    def add_output(self, attempt: Attempt, output: Output) -> None:
        if self._room and (send := self.sends.get(attempt.id)):
            send.outputs.append(output)
