"""The state of each upstream key, for the status page and `geminibridge status`."""

import math
from contextlib import suppress
from typing import NotRequired, TypedDict

from geminibridge.core.clock import local_time
from geminibridge.core.errors import SetupError, UpstreamRateLimited
from geminibridge.core.keys import Cooldown, Key, KeyRing
from geminibridge.core.learned import Scope
from geminibridge.policy.routing import Router

_EVERY_MODEL = ""
_SHORT_WAIT = 300  # seconds


class QuotaState(TypedDict):
    state: str
    until: str | None
    seconds_left: int | None  # given only for a short wait, whose end a minute cannot show
    advice: NotRequired[str]


class KeyRow(QuotaState):
    key: str
    model: str


def state_without_end(state: str) -> QuotaState:
    return QuotaState(state=state, until=None, seconds_left=None)


def describe_cooldown(error: UpstreamRateLimited, seconds_left: float) -> QuotaState:
    if error.retry_after is None:
        return state_without_end(error.state)
    seconds = math.ceil(seconds_left) if seconds_left <= _SHORT_WAIT else None
    return QuotaState(state=error.state, until=local_time(seconds_left), seconds_left=seconds)


def list_key_states(router: Router) -> list[KeyRow]:
    """Lists each key that is in use: once as ready, or once for each model that it is out for."""
    # By key and model, so that a key which two providers share is shown once.
    states: dict[tuple[Key, str], QuotaState] = {}
    for provider in router.providers().values():
        with suppress(SetupError):  # the readiness says why
            _add_states(provider.ring, states)
    limited_keys = {key for key, model in states if model != _EVERY_MODEL}
    rows: list[KeyRow] = []
    for (key, model), state in states.items():
        if model == _EVERY_MODEL:
            model = "other models" if key in limited_keys else "every model"
        rows.append({"key": key.label, "model": model, **state})
    return rows


def _add_states(ring: KeyRing, states: dict[tuple[Key, str], QuotaState]) -> None:
    labelled_keys = [key for key in ring.keys() if key.label]  # noqa: SIM118
    for key in labelled_keys:
        if ring.is_refused(key):  # until it works, however long ago that was
            advice = ring.advice_for(key)
            states[key, _EVERY_MODEL] = {**state_without_end("refused"), "advice": advice}
        else:
            states.setdefault((key, _EVERY_MODEL), state_without_end("ready"))
        for entry in ring.learned.all(Cooldown):
            error = entry.lesson.error
            scope = entry.scope
            if scope.key == key and isinstance(error, UpstreamRateLimited):
                states[key, _describe(scope)] = describe_cooldown(error, entry.seconds_left)


def _describe(scope: Scope) -> str:
    """Names the requests that a cooldown is for."""
    text = scope.model or ""
    if scope.traits:
        text += f" with {' and '.join(sorted(scope.traits))}"
    return f"{text}, for one client" if scope.client else text
