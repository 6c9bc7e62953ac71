"""Reads fields that only tune an answer. Vendors keep adding values, so a new one is no error."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator

from geminibridge.core.conversation import Effort
from geminibridge.core.trace import note_names


def nearest(
    what: str, known: Collection[str], others: Mapping[str, str | None], default: str | None
) -> BeforeValidator:
    """Reads a word as a `known` one, as its meaning in `others`, or else as the default."""

    def read(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if (word := value.lower()) in known:
            return word
        meaning = others.get(word, default)
        if meaning is not None or word not in others:
            note_names(f"Values of {what} that were read as {meaning or 'unset'}", [value])
        return meaning

    return BeforeValidator(read)


_OTHER_EFFORTS = {
    **dict.fromkeys(("", "auto", "default", "adaptive", "dynamic", "on", "true", "enabled")),
    **dict.fromkeys(("0", "off", "false", "disable", "disabled"), "none"),
    **dict.fromkeys(("min", "minimum", "xlow"), "minimal"),
    **dict.fromkeys(("x-high", "extra_high", "extra-high", "very_high"), "xhigh"),
    **dict.fromkeys(("ultra", "maximum"), "max"),
}


def _as_word(effort: Any) -> Any:
    """Unwraps a `reasoning` object. A number is an unknown word, as vendors' scales differ."""
    if isinstance(effort, dict):
        effort = effort.get("effort")
    return str(effort) if isinstance(effort, int | float) else effort


AnyEffort = Annotated[
    Effort | None,
    nearest("effort", get_args(Effort), _OTHER_EFFORTS, None),
    BeforeValidator(_as_word),
]


_EFFORT_BELOW: dict[int, Effort] = {1: "none", 4096: "low", 16_384: "medium"}


def effort_for_budget(tokens: int | None) -> Effort | None:
    """Converts a budget of thinking tokens. None, or a negative one, leaves it to the model."""
    if tokens is None or tokens < 0:
        return None
    return next((effort for limit, effort in _EFFORT_BELOW.items() if tokens < limit), "high")
