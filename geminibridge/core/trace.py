"""What happens to the current request on its way, for the owner to see.

The server begins a trace for each request. It travels in a context variable, so that any layer can
add to it, also from the request's own tasks and threads.
"""

import re
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field

from geminibridge.core.capture import Capture
from geminibridge.core.secrets import may_be_secret

_MAX_CHANGES, _MAX_NAMES = 30, 12
_NAME = re.compile(r"[A-Za-z0-9][\w.=-]{0,39}", re.ASCII)
_current: ContextVar["Trace | None"] = ContextVar("trace", default=None)


@dataclass
class Trace:
    changes: list[str] = field(default_factory=list)
    capture: Capture | None = None  # while the inspector is on

    def begin(self) -> None:
        _current.set(self)


def note_change(sentence: str) -> None:
    """Records something that the bridge changed. It must hold no text of the conversation."""
    trace = _current.get()
    if trace and sentence not in trace.changes and len(trace.changes) < _MAX_CHANGES:
        trace.changes.append(sentence)


def note_names(what: str, names: Iterable[str]) -> None:
    """Records a change to fields or tools, if there are any. Only what looks like a name shows."""
    shown = sorted(
        {n if _NAME.fullmatch(n) and not may_be_secret(n) else "(another)" for n in names}
    )
    if shown:
        note_change(
            f"{what}: {', '.join(shown[:_MAX_NAMES])}{' and more' * (len(shown) > _MAX_NAMES)}."
        )


def current_capture() -> Capture | None:
    trace = _current.get()
    return trace.capture if trace else None
