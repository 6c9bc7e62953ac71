"""A provider's keys: used in turn, and left to cool down when the upstream refuses one."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from geminibridge.core.errors import (
    BridgeError,
    KeyRefused,
    ModelForbidden,
    NoUsableKey,
    SetupError,
    UpstreamRateLimited,
)
from geminibridge.core.tasks import now

REFUSAL_COOLDOWN = 60
_EVERY_MODEL = ""


@dataclass(frozen=True)
class Key:
    """One way to sign in. `label` is safe to show: a variable's name, or a few words."""

    label: str
    secret: str = field(default="", repr=False)  # empty where the provider signs in by itself


@dataclass(frozen=True)
class _Cooldown:
    until: float
    is_over_quota: bool
    reason: str


class KeyRing:
    """Chooses among a provider's keys.

    `look_up` is asked each time, so that a key added to .env needs no restart.
    """

    def __init__(self, look_up: Callable[[], list[Key]], advice_if_none: str = "") -> None:
        self.keys = look_up
        self.advice_if_none = advice_if_none
        self._cooldowns: dict[tuple[Key, str], _Cooldown] = {}
        self._refused: set[Key] = set()  # until it works, so that a warning outlasts the cooldown
        self._turn = -1

    def choose(self, model: str, failed: Collection[Key] = ()) -> Key:
        """Returns the next key that is not cooling down, and raises if there is none."""
        keys = self.keys()
        if not keys:
            raise SetupError(self.advice_if_none, cause="there are no credentials")
        if len(keys) == 1 and not failed:
            return keys[0]  # always tried: the upstream's own word is the best
        for _ in keys:
            self._turn = (self._turn + 1) % len(keys)
            key = keys[self._turn]
            if key not in failed and not self._cooldown(key, model):
                return key
        raise _none_usable([self._cooldown(key, model) for key in keys])

    def note_success(self, key: Key) -> None:
        self._cooldowns.pop((key, _EVERY_MODEL), None)
        self._refused.discard(key)

    def note_failure(self, key: Key, model: str, error: BridgeError) -> bool:
        """Records a failure, blanks the key in it, and says whether another key might help."""
        error.message = redacted(error.message, [key.secret])
        if not isinstance(error, KeyRefused | UpstreamRateLimited):
            return False
        if isinstance(error, KeyRefused) and not isinstance(error, ModelForbidden):
            error.message += f" Correct {key.label}." if key.label else ""
            model = _EVERY_MODEL
            self._refused.add(key)
        seconds = REFUSAL_COOLDOWN if error.retry_after is None else error.retry_after
        is_over_quota = isinstance(error, UpstreamRateLimited)
        self._cooldowns = {at: each for at, each in self._cooldowns.items() if each.until > now()}
        self._cooldowns[key, model] = _Cooldown(now() + seconds, is_over_quota, error.message)
        return len(self.keys()) > 1

    def is_refused(self, key: Key) -> bool:
        return key in self._refused

    def _cooldown(self, key: Key, model: str) -> _Cooldown | None:
        for scope in (_EVERY_MODEL, model):
            if (cooldown := self._cooldowns.get((key, scope))) and cooldown.until > now():
                return cooldown
        return None


def _none_usable(cooldowns: list[_Cooldown | None]) -> BridgeError:
    over_already = _Cooldown(now(), True, "")
    soonest = min((each or over_already for each in cooldowns), key=lambda each: each.until)
    wait = max(math.ceil(soonest.until - now()), 1)
    return (UpstreamRateLimited if soonest.is_over_quota else NoUsableKey)(
        f"Every key is over quota or refused. The next one is tried again in {wait} seconds. "
        f"{soonest.reason}".strip(),
        cause="every key is over quota or refused",
        retryable=wait <= REFUSAL_COOLDOWN and soonest.is_over_quota,
        retry_after=wait,
    )


def redacted(text: str, secrets: Iterable[str]) -> str:
    """Blanks secrets in a message.

    Upstreams quote the key that they refuse, and a proxy's address can hold a password.
    """
    for secret in secrets:
        if len(secret) >= 8:
            text = text.replace(secret, "[redacted]")
    return re.sub(r"://[^/\s@]+@", "://[redacted]@", text)
