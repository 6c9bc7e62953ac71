"""The list of what the bridge changed in the current request.

The server begins a trace for each request. It travels in a context variable, so that any layer can
add to it, also from the request's own tasks and threads.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field

from geminibridge.core.secrets import may_be_secret
from geminibridge.detection.findings import Kind

_MAX_CHANGES = 30
_MAX_NAMES = 12
_NAME = re.compile(r"[A-Za-z0-9][\w.=-]{0,39}", re.ASCII)
_current: ContextVar["Trace | None"] = ContextVar("trace", default=None)


@dataclass
class Trace:
    changes: list[str] = field(default_factory=list)
    # The secrets that were masked, with their kinds. Nothing may show or log the former.
    masked: dict[str, Kind | None] = field(default_factory=dict, repr=False)
    own_texts: set[str] = field(default_factory=set)  # what the bridge wrote into the request

    @property
    def masked_by_kind(self) -> Counter[str]:
        return Counter(kind for kind in self.masked.values() if kind)

    def begin(self) -> None:
        _current.set(self)


def note_change(sentence: str) -> None:
    """Records something that the bridge changed. It must hold no text of the conversation."""
    trace = _current.get()
    if trace is None or sentence in trace.changes:
        return
    if len(trace.changes) < _MAX_CHANGES:
        trace.changes.append(sentence)


def own_text(text: str) -> str:
    """Returns a text that the bridge adds to a request, and records that it is not the caller's."""
    if trace := _current.get():
        trace.own_texts.add(text)
    return text


def note_masked(secrets: Mapping[str, Kind | None]) -> None:
    """Records the secrets that were masked. The request's changes only count them."""
    if trace := _current.get():
        trace.masked.update(secrets)


def describe_masked(counts: Mapping[str, int]) -> str:
    """Returns, say, "2 vendor keys, 1 password"."""
    return ", ".join(
        f"{count} {kind}{'' if count == 1 else 's'}" for kind, count in sorted(counts.items())
    )


def note_names(what: str, names: Iterable[str]) -> None:
    """Records a change to fields or tools, if there are any. Only what looks like a name shows."""
    shown = sorted({name if _is_safe_to_show(name) else "(another)" for name in names})
    if shown:
        more = " and more" if len(shown) > _MAX_NAMES else ""
        note_change(f"{what}: {', '.join(shown[:_MAX_NAMES])}{more}.")


def _is_safe_to_show(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not may_be_secret(name)
