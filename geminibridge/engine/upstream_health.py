"""How one upstream's latest requests ended, and when a probe may check on it."""

from dataclasses import dataclass, replace

from geminibridge.core.clock import now
from geminibridge.core.errors import BridgeError, Unreachable
from geminibridge.core.learned import LearnedState, Scope
from geminibridge.core.provider import Upstream
from geminibridge.core.records import AttemptRecord
from geminibridge.engine.retry_budget import RetryBudget

_FAILURES_IN_A_ROW = 3
_DAY = 24 * 3600
# Seconds between requests for the list of models, which are free.
_LIST_WHILE_UNREACHABLE = 3
_LIST_WHILE_IDLE = 60
# Seconds before each generation that probes. There are few: a free key has 20 a day.
_GENERATION_PAUSES = (10, 60, 300, 3600, 8 * 3600)
_PAID_PAUSE = 30  # where earlier answers have paid for a probe
_REFUSED_KEY_PAUSE = 600  # at most, since a refused key spends no quota


@dataclass(frozen=True)
class Outage:
    """A lesson: ordinary chat has failed at a model, and has not succeeded there since."""

    model: str
    cause: str
    failures: int
    has_another_model_answered: bool = False


@dataclass(frozen=True)
class _Probes:
    """A lesson: so many generations have probed the upstream, on the pauses' schedule."""

    count: int


class UpstreamHealth:
    """Only a success of the kind that failed clears a failure.

    So any reply ends being unreachable, but only that model's answer ends a model's outage.
    """

    def __init__(self, upstream: Upstream) -> None:
        self.is_unreachable = False
        self._upstream = upstream
        self._last_contact = float("-inf")
        self._trouble_seen_at: float | None = None  # or probed at, if that was later

    def outage(self, default_model: str) -> Outage | None:
        """Returns an outage of the default model, or of one beside which no other has answered."""
        for entry in self._learned.all(Outage):
            outage = entry.lesson
            counts = outage.model == default_model or not outage.has_another_model_answered
            if counts and outage.failures >= _FAILURES_IN_A_ROW:
                return outage
        return None

    def record_attempt(self, attempt: AttemptRecord) -> None:
        """Notes a generation's last attempt here. Its caller's mistakes do not count."""
        if attempt.outcome != "ok" and not attempt.is_outage:
            return
        self._last_contact = now()
        self.is_unreachable = attempt.outcome == Unreachable.code and not attempt.is_sent
        if not attempt.is_ordinary_chat:
            return
        if attempt.is_outage:
            earlier = self._learned.get(Outage, Scope(attempt.model))
            self._remember(
                Outage(
                    attempt.model,
                    attempt.cause or attempt.outcome,
                    earlier.failures + 1 if earlier else 1,
                    bool(earlier and earlier.has_another_model_answered),
                )
            )
        else:
            self._record_answer(attempt.model)

    def record_listing(self, error: BridgeError | None) -> None:
        """Notes how a request for the models ended. Even a refusal shows that it is there."""
        self._last_contact = now()
        self.is_unreachable = isinstance(error, Unreachable)

    def is_listing_due(self, *, when_idle: bool) -> bool:
        silence = now() - self._last_contact
        if self.is_unreachable:
            return silence > _LIST_WHILE_UNREACHABLE
        return when_idle and silence > _LIST_WHILE_IDLE

    def note_trouble(self, *, has_trouble: bool) -> None:
        """Starts or stops the pause before a generation may probe."""
        if not has_trouble:
            self._trouble_seen_at = None
        elif self._trouble_seen_at is None:
            self._trouble_seen_at = now()

    def take_probe(self, model: str, *, is_key_refused: bool) -> bool:
        """Says whether a generation may probe now, and if so counts it."""
        if self._trouble_seen_at is None or self.is_unreachable:
            return False
        waited = now() - self._trouble_seen_at
        probes = self._learned.get(_Probes, Scope()) or _Probes(0)
        pause = _GENERATION_PAUSES[min(probes.count, len(_GENERATION_PAUSES) - 1)]
        budget = RetryBudget(self._learned, Scope(model))
        if waited >= (min(pause, _REFUSED_KEY_PAUSE) if is_key_refused else pause):
            self._learned.remember(_Probes(probes.count + 1), Scope(), _DAY / 2)
        elif waited >= _PAID_PAUSE and budget.has_retry:
            budget.spend()
        else:
            return False
        self._trouble_seen_at = now()
        return True

    def _record_answer(self, model: str) -> None:
        RetryBudget(self._learned, Scope(model)).add_answer()
        self._learned.forget(Outage, Scope(model))
        for entry in self._learned.all(Outage):
            other = entry.lesson
            if not other.has_another_model_answered:
                self._remember(replace(other, has_another_model_answered=True))

    def _remember(self, outage: Outage) -> None:
        self._learned.remember(outage, Scope(outage.model), _DAY)

    @property
    def _learned(self) -> LearnedState:
        return self._upstream.provider.ring.learned
