"""One answer: its slot, its deadlines, and the one loop that decides what to try next."""

import asyncio
import random
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import structlog

from geminibridge.core.budget import Budget
from geminibridge.core.errors import (
    BridgeError,
    Denied,
    InvalidRequest,
    ModelError,
    ModelNotFound,
    StaleConnection,
    TimedOut,
    WorkerLost,
)
from geminibridge.core.events import Usage
from geminibridge.core.history import WHOLE_HISTORY_FIX
from geminibridge.core.jobs import Job
from geminibridge.core.keys import Key
from geminibridge.core.queue import Slot
from geminibridge.core.records import Attempt, Caller, Record, no_ledger
from geminibridge.core.routing import Route, Target
from geminibridge.core.tasks import now

log = structlog.get_logger()

Result = TypeVar("Result", covariant=True)

RETRY_DELAYS = (0.25, 0.75)
_MAX_IMMEDIATE_RETRIES = 6


@dataclass(frozen=True)
class Deadlines:
    """A generation's time limits, in seconds.

    `silence` starts again with each output, and with each fallback.
    """

    silence: float | None
    total: float
    silence_setting: str = ""  # for the message


@dataclass
class _Trial:
    """What is left to try with one target."""

    target: Target
    silent_since: float
    delays: list[float] = field(default_factory=lambda: list(RETRY_DELAYS))
    failed_keys: list[Key] = field(default_factory=list)
    omitted: set[str] = field(default_factory=set)
    immediate_retries: int = 0
    has_lost_worker: bool = False
    has_resent: bool = False


class Generation(Generic[Result]):
    """Runs a job until an attempt succeeds or nothing is left to try, and keeps the record."""

    def __init__(
        self,
        job: Job[Result],
        route: Route,
        deadlines: Deadlines,
        budget: Budget,
        caller: Caller,
        streamed: bool,
    ) -> None:
        first = route.first
        self.record = Record(caller, route.name, first.upstream.name, first.model, streamed)
        self._job = job
        self._budget = budget
        self._route = route
        self._deadlines = deadlines
        self._arrived = now()

    async def run(self, slot: Slot) -> Result:
        async with slot:
            self.record.queue_wait = now() - self._arrived
            try:
                async with asyncio.timeout(self._deadlines.total):
                    return await self._attempt_until_done()
            except TimeoutError:
                raise TimedOut(
                    f"The answer took more than {self._deadlines.total:g} seconds. "
                    "Ask for less, or raise REQUEST_TIMEOUT.",
                    cause="REQUEST_TIMEOUT passed",
                ) from None

    def close(self, outcome: str) -> None:
        self.record.outcome = outcome
        self.record.duration = now() - self._arrived
        for attempt in self.record.attempts:
            if attempt.outcome == "cancelled":  # it was running, and ended with the generation
                attempt.outcome = outcome
        self._budget.ledger.count_request(self.record)

    async def _attempt_until_done(self) -> Result:
        fallbacks = list(self._route.targets[1:])
        failures: list[tuple[Target, BridgeError]] = []
        trial = _Trial(self._route.first, now())
        while True:
            target, key = trial.target, None
            ring = target.upstream.provider.ring
            self.record.provider, self.record.model = target.upstream.name, target.model
            try:
                key = ring.choose(target.model, trial.failed_keys)
                result = await self._attempt(trial, key)
            except BridgeError as error:
                is_about_key = key is not None and ring.note_failure(key, target.model, error)
                if self._job.is_committed or isinstance(error, Denied):
                    raise
                if error.retry_at_once and trial.immediate_retries < _MAX_IMMEDIATE_RETRIES:
                    trial.immediate_retries += 1
                elif isinstance(error, StaleConnection) and not trial.has_resent:
                    trial.has_resent = True
                elif key and is_about_key:
                    trial.failed_keys.append(key)
                elif _is_worth_a_retry(error, trial):
                    trial.has_lost_worker |= isinstance(error, WorkerLost)
                    await asyncio.sleep(trial.delays.pop(0) * random.uniform(0.8, 1.2))
                else:
                    failures.append((target, error))
                    if not fallbacks or _is_callers_fault(failures[0][1]):
                        raise _summary(failures) from None
                    trial = _Trial(fallbacks.pop(0), now())
            else:
                ring.note_success(key)
                if result is not None:
                    return result
                trial = _Trial(target, now(), omitted=trial.omitted)

    async def _attempt(self, trial: _Trial, key: Key) -> Result | None:
        target, silence = trial.target, self._deadlines.silence
        attempt = Attempt(target.upstream.name, target.model, target.facts, key, trial.omitted)
        attempt.may_search, attempt.book = (
            self._job.may_search,
            partial(self._book, target, attempt),
        )
        attempt.client_id = self.record.caller.client_id
        self.record.attempts.append(attempt)
        timeout = asyncio.timeout_at(silence and trial.silent_since + silence)

        def on_output() -> None:
            trial.silent_since = now()
            if self.record.first_output is None:
                self.record.first_output = trial.silent_since - self._arrived
            if silence and not timeout.expired():
                timeout.reschedule(trial.silent_since + silence)

        try:
            async with timeout:
                result = await self._job.run(target.upstream.provider, attempt, on_output)
            attempt.outcome = "ok"
            return result
        except TimeoutError:
            raise self._failed(attempt, _silent(self._deadlines)) from None
        except BridgeError as error:
            self._failed(attempt, error)
            raise
        finally:
            self._settle(attempt)

    async def _book(self, target: Target, attempt: Attempt) -> None:
        caller = self.record.caller
        self.record.caller = caller.renew() if caller.renew else caller
        attempt.start(time.time())
        attempt.estimate(self._job.estimate_input(), self._job.usual_output)
        await self._budget.book(self.record.caller, target, attempt)

    def _settle(self, attempt: Attempt) -> None:
        if attempt.outcome == "running":
            attempt.outcome = "cancelled"
        attempt.book = (
            no_ledger  # the record outlives the conversation, which this would keep alive
        )
        attempt.price(self._job.estimate_input)
        self._budget.settle(self.record.caller, attempt)

    def _failed(self, attempt: Attempt, error: BridgeError) -> BridgeError:
        attempt.outcome, attempt.cause = error.code, error.cause
        if attempt.usage is None and not error.may_be_billed:
            attempt.usage = Usage()
        log.info(
            "attempt_failed",
            id=self.record.caller.request_id,
            provider=attempt.provider,
            model=attempt.model,
            key=attempt.key.label or None,
            error=error.code,
            cause=error.cause,
        )
        return error


def _is_worth_a_retry(error: BridgeError, trial: _Trial) -> bool:
    if isinstance(error, WorkerLost) and trial.has_lost_worker:
        return False  # this request may be what kills them
    return isinstance(error, ModelError) and error.retryable and bool(trial.delays)


def _is_callers_fault(error: BridgeError) -> bool:
    return isinstance(error, InvalidRequest) and not isinstance(error, ModelNotFound)


def _silent(deadlines: Deadlines) -> TimedOut:
    return TimedOut(
        f"The model was silent for {deadlines.silence:g} seconds. Try again, or raise "
        f"{deadlines.silence_setting}. {WHOLE_HISTORY_FIX}",
        cause=f"{deadlines.silence_setting} passed",
    )


def _summary(failures: list[tuple[Target, BridgeError]]) -> BridgeError:
    """Returns the first failure that waiting can mend, or else the first, naming every cause."""
    errors = [error for _, error in failures]
    chosen = next((e for e in errors if e.retryable or e.retry_after is not None), errors[0])
    if len(failures) > 1:
        chosen.message = " ".join(
            f"{'Its fallback' if index else 'The model'} {target.model} failed: {error.message}"
            for index, (target, error) in enumerate(failures)
        )
    return chosen
