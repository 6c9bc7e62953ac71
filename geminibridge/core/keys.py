"""A provider's keys: used in turn, and left to cool down when the upstream refuses one."""

import copy
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from geminibridge.core.clock import now
from geminibridge.core.errors import (
    BridgeError,
    InvalidRequest,
    NoUsableKey,
    SetupError,
    UnexplainedRateLimit,
    UpstreamRateLimited,
)
from geminibridge.core.learned import Entry, LearnedState, Scope

REFUSAL_COOLDOWN = 60
RECHECK_SECONDS = 600  # how often a spent quota is tried, in case billing has been turned on
_DAY = 24 * 3600


@dataclass(frozen=True)
class Key:
    """One way to sign in. `label` is safe to show: a variable's name, or a few words."""

    label: str
    secret: str = field(default="", repr=False)  # empty where the provider signs in by itself


@dataclass
class Cooldown:
    """A lesson: why a key is left out."""

    error: BridgeError
    recheck_at: float = math.inf  # when one request may try it all the same

    @property
    def is_due_for_recheck(self) -> bool:
        return now() >= self.recheck_at


@dataclass(frozen=True)
class _KeyRefusal:
    """A lesson that outlasts the key's cooldown, so that the owner is warned until it works."""

    advice: str


class KeyRing:
    """Chooses among a provider's keys.

    `look_up` is asked each time, so that a key added to .env needs no restart. Each `request` is
    the scope of one request, without a key.
    """

    def __init__(self, look_up: Callable[[], list[Key]], advice_if_none: str = "") -> None:
        self.keys = look_up
        self.advice_if_none = advice_if_none
        self.learned = LearnedState()
        self._next_turn = 0

    def choose(
        self,
        request: Scope,
        failed: Collection[Key] = (),
        preferred: Key | None = None,
        *,
        can_wait: bool = False,
        only: Key | None = None,
    ) -> Key:
        """Returns a key that is not cooling down: the preferred one, or else the next in turn.

        `failed` has the keys that this request has tried, and `only` the one that it must use. It
        raises if there is none.
        """
        keys = [self._matching_key(only)] if only else self.keys()
        if not keys:
            raise SetupError(self.advice_if_none, cause="there are no credentials")
        usable = [key for key in self.usable(request, failed) if key in keys]
        if not usable:
            cooldowns = [self._cooldown(key, request) for key in keys]
            should_wait = can_wait and any(
                is_temporary_quota(entry.lesson.error) for entry in cooldowns if entry
            )
            if len(keys) == 1 and not failed and not should_wait:
                return keys[0]  # even in a cooldown, since the upstream's own answer is the best
            raise _no_usable_key_error(cooldowns)
        key = preferred if preferred and preferred in usable else self._next_of(keys, usable)
        for entry in self._cooldowns(key, request):  # these are due, and this request tries them
            entry.lesson.recheck_at = now() + RECHECK_SECONDS
        return key

    def note_success(self, key: Key, request: Scope, *, began: float) -> None:
        """Ends a key's refusal and the cooldowns that this request has disproved.

        One that `began` before a refusal may have been admitted before it, and proves nothing.
        """
        sent = request._replace(key=key)
        for refusal in self.learned.covering(_KeyRefusal, sent):
            if refusal.learned_at <= began:
                self.learned.forget(_KeyRefusal, refusal.scope)
        for cooldown in self._cooldowns(key, request):
            # A small request may pass a minute's quota that still holds for larger ones.
            if cooldown.learned_at <= began and not is_temporary_quota(cooldown.lesson.error):
                self.learned.forget(Cooldown, cooldown.scope)

    def note_failure(self, key: Key, request: Scope, error: BridgeError) -> None:
        """Leaves a key out for a while, for those requests that the failure proves it unfit for."""
        match error.key_failure_scope:
            case "key":
                if key.label and not error.key_advice:
                    error.message += f" Correct {key.label}."
                scope = Scope(key=key)
                self.learned.remember(_KeyRefusal(error.key_advice), scope, _DAY)
            case "model":
                scope = request._replace(key=key, client=None)
            case "client":
                scope = request._replace(key=key)
            case _:
                return
        # A copy has no traceback, which would keep the conversation alive.
        cooldown = Cooldown(copy.copy(error))
        seconds: float = REFUSAL_COOLDOWN
        if _is_spent_quota(error):
            cooldown.recheck_at = now() + RECHECK_SECONDS
            seconds = _DAY
        if error.retry_after is not None:
            seconds = error.retry_after
        self.learned.remember(cooldown, scope, seconds)

    def usable(self, request: Scope, failed: Collection[Key] = ()) -> list[Key]:
        """Returns the keys that are neither cooling down for the request nor among `failed`."""
        return [
            key for key in self.keys() if key not in failed and not self._cooldown(key, request)
        ]

    def is_refused(self, key: Key) -> bool:
        return self.learned.get(_KeyRefusal, Scope(key=key)) is not None

    def advice_for(self, key: Key) -> str:
        """Says what to do about a refused key."""
        refusal = self.learned.get(_KeyRefusal, Scope(key=key))
        return (refusal and refusal.advice) or "Correct it."

    def seconds_until_usable(self, request: Scope, only: Key | None = None) -> float:
        """Returns the time until the first key, or the `only` one, may be used for the request."""
        cooldowns = [self._cooldown(key, request) for key in ([only] if only else self.keys())]
        return min((entry.seconds_left if entry else 0 for entry in cooldowns), default=0)

    def first_to_end(self, request: Scope) -> Entry[Cooldown] | None:
        """Returns what holds the key that will be free first, unless one is free now."""
        longest = []
        for key in self.keys() if self.learned.all(Cooldown) else ():
            if not (cooldowns := self._cooldowns(key, request)):
                return None
            longest.append(max(cooldowns, key=lambda entry: entry.seconds_left))
        return min(longest, key=lambda entry: entry.seconds_left, default=None)

    def spent_quotas(self, request: Scope) -> list[Entry[Cooldown]]:
        """Returns the spent quotas, if no key has any left for the request after a short wait.

        One that is due for a recheck still counts, until a request has disproved it.
        """
        if not self.learned.all(Cooldown):
            return []
        spent = []
        for key in self.keys():
            cooldowns = self._cooldowns(key, request)
            lasting = [entry for entry in cooldowns if not entry.lesson.error.retryable]
            if not lasting:
                return []
            spent += [entry for entry in lasting if _is_spent_quota(entry.lesson.error)]
        return spent

    def _cooldowns(self, key: Key, request: Scope) -> list[Entry[Cooldown]]:
        return self.learned.covering(Cooldown, request._replace(key=key))

    def _cooldown(self, key: Key, request: Scope) -> Entry[Cooldown] | None:
        """Returns what keeps a key from a request for longest, if anything does now."""
        holding = [
            entry for entry in self._cooldowns(key, request) if not entry.lesson.is_due_for_recheck
        ]
        return max(holding, key=lambda entry: entry.seconds_left, default=None)

    def _next_of(self, keys: list[Key], usable: list[Key]) -> Key:
        while len(keys) > 1:
            key = keys[self._next_turn % len(keys)]
            self._next_turn += 1
            if key in usable:
                return key
        return keys[0]

    def _matching_key(self, wanted: Key) -> Key:
        """Returns this provider's copy of a key, so that none is sent to another's address."""
        for key in self.keys():
            if key.secret == wanted.secret:
                return key
        raise InvalidRequest(
            "The request names a file or a cache that was made at another provider. Use a model "
            "of that provider.",
            cause="a file is at another provider",
            param="model",
        )


def is_temporary_quota(error: BridgeError) -> bool:
    """Says whether the upstream has stated a delay after which the request may succeed."""
    is_explained = not isinstance(error, UnexplainedRateLimit)
    return isinstance(error, UpstreamRateLimited) and is_explained and error.retryable


def _is_spent_quota(error: BridgeError) -> bool:
    return isinstance(error, UpstreamRateLimited) and not error.retryable


def _no_usable_key_error(cooldowns: list[Entry[Cooldown] | None]) -> BridgeError:
    """Sums up the keys' cooldowns in one error, after the one that ends first."""
    holding = [entry for entry in cooldowns if entry]
    if len(holding) < len(cooldowns):  # a key that this request has tried is good again already
        error: BridgeError = UpstreamRateLimited(" ", retryable=True, retry_after=0)
        seconds = 0.0
    else:
        soonest = min(holding, key=lambda entry: entry.seconds_left)
        error = soonest.lesson.error
        seconds = soonest.seconds_left
    wait: int | None = max(math.ceil(round(seconds, 1)), 1)
    when = f"The next one is tried again in {wait} seconds. "
    if _is_spent_quota(error):
        when = ""  # the upstream's own message has the reset, or the fix
        wait = None if error.retry_after is None else wait
    is_over_quota = isinstance(error, UpstreamRateLimited)
    error_class = type(error) if is_over_quota else NoUsableKey
    summary = error_class(
        f"Every key is over quota or refused. {when}{error.message}".strip(),
        cause=error.cause,
        retryable=is_over_quota and error.retryable,
        retry_after=wait,
    )
    summary.upstream_body = error.upstream_body if is_over_quota else ""
    return summary
