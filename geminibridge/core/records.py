"""The account of one generation, for logs, metrics and the usage file. Never holds text."""

import time
from dataclasses import dataclass, field

from geminibridge.core.events import Usage


@dataclass(frozen=True, slots=True)
class Caller:
    request_id: str
    dialect: str
    client: str


@dataclass(slots=True)
class Record:
    caller: Caller
    alias: str
    provider: str
    model: str
    streamed: bool
    time: float = field(default_factory=time.time)
    key_label: str | None = None
    outcome: str = "cancelled"  # or "ok", or an error's code
    usage: Usage = field(default_factory=Usage)
    cost: float | None = None
    # Seconds since the request arrived:
    queue_wait: float | None = None
    first_output: float | None = None
    duration: float | None = None


def milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1000)
