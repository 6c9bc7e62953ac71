"""How one upstream's latest requests ended, and when a probe may check on it."""

from dataclasses import dataclass, field

from geminibridge.core.caller import Caller
from geminibridge.core.clock import now
from geminibridge.core.errors import BridgeError, Unreachable
from geminibridge.core.learned import LearnedState, Scope
from geminibridge.core.provider import Upstream
from geminibridge.core.records import AttemptRecord
from geminibridge.engine.retry_budget import RetryBudget

_FAILURES_IN_A_ROW = 3
_DAY = 24 * 3600
_RECENTLY = 600  # seconds
# Seconds between requests for the list of models, which are free.
_LIST_WHILE_UNREACHABLE = 3
_LIST_WHILE_IDLE = 60
# Seconds before each generation that probes.
_GENERATION_PAUSES = (10, 30, 90, 300, 900, 3600, 8 * 3600)
_PROBES_A_DAY = 8  # a free key has 20 requests
_PAID_PAUSE = 30  # where earlier answers have paid for a probe
_REFUSED_KEY_PAUSE = 600  # at most, since a refused key spends no quota


@dataclass
class Outage:
    """A lesson: chat has failed at a model, and no ordinary request has succeeded there since."""

    model: str
    has_another_model_answered: bool
    cause: str = ""
    failures: int = 0
    # Those of ordinary requests, from clients whose requests are not known to fail by themselves.
    telling_failures: int = 0
    has_probe_failed: bool = False
    clients: set[str] = field(default_factory=set)

    @property
    def is_certain(self) -> bool:
        return self.has_probe_failed or self.telling_failures >= _FAILURES_IN_A_ROW


class _FailsAlone:
    """A lesson: this client's requests were failing when the model answered another's."""


class _Answered:
    """A lesson: the model has recently answered ordinary chat."""


@dataclass
class _ProbesToday:
    """A lesson."""

    count: int = 0


class UpstreamHealth:
    """Only a success of the kind that failed clears a failure.

    So any reply ends being unreachable, but only that model's answer ends a model's outage.
    """

    def __init__(self, upstream: Upstream) -> None:
        self.is_unreachable = False
        self._upstream = upstream
        self._last_contact = float("-inf")
        self._trouble_seen_at: float | None = None  # or probed at, if that was later
        self._pauses_taken = 0  # in this trouble

    def outages(self, default_model: str) -> list[Outage]:
        """Lists those of the default model, and of any beside which no other has answered.

        One that is not certain is listed only if the model has answered nobody for a while.
        """
        return [
            outage
            for outage in (entry.lesson for entry in self._learned.all(Outage))
            if outage.model == default_model or not outage.has_another_model_answered
            if outage.is_certain or self._is_suspect(outage)
        ]

    def record_attempt(self, attempt: AttemptRecord, caller: Caller) -> None:
        """Notes a generation's last attempt here. Its caller's mistakes do not count."""
        if attempt.outcome != "ok" and not attempt.is_outage:
            return
        self._last_contact = now()
        self.is_unreachable = attempt.outcome == Unreachable.code and not attempt.is_sent
        if attempt.is_outage and attempt.is_chat:
            self._record_failure(attempt, caller)
        elif attempt.is_chat and not attempt.traits:
            self._record_answer(attempt.model, caller.identity)
        elif outage := self._learned.get(Outage, Scope(attempt.model)):
            outage.failures = outage.telling_failures  # so not everything fails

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
        """Starts or stops the pauses before a generation may probe."""
        if not has_trouble:
            self._trouble_seen_at = None
            self._pauses_taken = 0
        elif self._trouble_seen_at is None:
            self._trouble_seen_at = now()

    def take_probe(self, model: str, *, is_key_refused: bool) -> bool:
        """Says whether a generation may probe now, and if so counts it."""
        if self._trouble_seen_at is None or self.is_unreachable:
            return False
        waited = now() - self._trouble_seen_at
        pause = _GENERATION_PAUSES[min(self._pauses_taken, len(_GENERATION_PAUSES) - 1)]
        budget = RetryBudget(self._learned, model)
        if is_key_refused:
            is_due = waited >= min(pause, _REFUSED_KEY_PAUSE)
        else:
            is_due = waited >= pause and self._take_one_of_todays_probes()
        if is_due:
            self._pauses_taken += 1
        elif waited >= _PAID_PAUSE and budget.has_retry:
            budget.spend()
        else:
            return False
        self._trouble_seen_at = now()
        return True

    def _take_one_of_todays_probes(self) -> bool:
        probes = self._learned.get(_ProbesToday, Scope())
        if probes is None:
            probes = _ProbesToday()
            self._learned.remember(probes, Scope(), _DAY)
        probes.count += 1
        return probes.count <= _PROBES_A_DAY

    def _is_suspect(self, outage: Outage) -> bool:
        has_answered = self._learned.get(_Answered, Scope(outage.model))
        return outage.failures >= _FAILURES_IN_A_ROW and not has_answered

    def _record_failure(self, attempt: AttemptRecord, caller: Caller) -> None:
        model = attempt.model
        outage = self._learned.get(Outage, Scope(model))
        if outage is None:
            answered = [entry.scope.model for entry in self._learned.all(_Answered)]
            outage = Outage(model, any(other != model for other in answered))
        outage.cause = attempt.cause or attempt.outcome
        outage.failures += 1
        outage.has_probe_failed |= caller.is_probe
        fails_alone = self._learned.get(_FailsAlone, Scope(model, caller.identity))
        if not attempt.traits and not fails_alone:
            outage.telling_failures += 1
            outage.clients.add(caller.identity)
        self._learned.remember(outage, Scope(model), _DAY)

    def _record_answer(self, model: str, client: str) -> None:
        learned = self._learned
        learned.remember(_Answered(), Scope(model), _RECENTLY)
        for entry in learned.all(Outage):
            if entry.lesson.model != model:
                entry.lesson.has_another_model_answered = True
                continue
            for failing in entry.lesson.clients:
                learned.remember(_FailsAlone(), Scope(model, failing), _RECENTLY)
        learned.forget(Outage, Scope(model))
        learned.forget(_FailsAlone, Scope(model, client))

    @property
    def _learned(self) -> LearnedState:
        return self._upstream.provider.ring.learned
