"""One event that the owner is told of."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

Kind = Literal[
    "cap_nearly_spent",
    "cap_spent",
    "step_down",
    "key_refused",
    "outage",
    "outage_ended",
    "costly_day",
]


@dataclass(frozen=True)
class Notice:
    """It is made of the bridge's own words and of names, and holds no prompt or reply."""

    event: Kind
    title: str
    message: str
    details: dict[str, str | float] = field(default_factory=dict)
    time: datetime = field(default_factory=lambda: datetime.now().astimezone())

    def to_json(self) -> bytes:
        fields = {
            "version": 1,
            "event": self.event,
            "time": self.time.isoformat(timespec="seconds"),
            "title": self.title,
            "message": self.message,
            **self.details,
        }
        return f"{json.dumps(fields)}\n".encode()
