"""One answer: its slot, its deadlines, and the loops that decide what to try next."""

import asyncio
import random
import time
from collections import defaultdict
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
    Overloaded,
    StaleConnection,
    TimedOut,
    UnknownFile,
    UpstreamRateLimited,
    WorkerLost,
)
from geminibridge.core.events import Usage
from geminibridge.core.history import WHOLE_HISTORY_FIX
from geminibridge.core.jobs import Job
from geminibridge.core.keys import Key
from geminibridge.core.queue import HeldSlot, Slot
from geminibridge.core.records import Attempt, Caller, Record, no_ledger, unwatched
from geminibridge.core.routing import Route, Target
from geminibridge.core.tasks import Deadline, now
from geminibridge.core.trace import note_change
from geminibridge.core.waiting import Failure, QuotaLines, Waiter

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
    wait: float  # for an upstream's quota or overload to pass
    silence_setting: str = ""  # for the message


@dataclass
class _Trial:
    """What is left to try with one target."""

    target: Target
    silent_since: float = field(default_factory=now)
    delays: list[float] = field(default_factory=lambda: list(RETRY_DELAYS))
    failed_keys: list[Key] = field(default_factory=list)
    immediate_retries: int = 0
    has_lost_worker: bool = False


class Generation(Generic[Result]):
    """Runs a job until an attempt succeeds or nothing is left to try, and keeps the record.

    There are three loops, one inside the other: rounds of waiting, targets, and attempts.
    """

    def __init__(
        self,
        job: Job[Result],
        route: Route,
        deadlines: Deadlines,
        budget: Budget,
        lines: QuotaLines,
        caller: Caller,
    ) -> None:
        first = route.first
        self.record = Record(caller, route.name, first.upstream.name, first.model, job.is_streamed)
        self._job = job
        self._budget = budget
        self._route = route
        self._deadlines = deadlines
        self._waiter = Waiter(deadlines.wait, lines, self.record, job.only_key)
        self._omitted: defaultdict[int, set[str]] = defaultdict(set)  # by id(target)
        self._has_resent = False
        self._last_target = first
        self._arrived = now()

    async def run(self, slot: Slot) -> Result:
        async with slot as held:
            self.record.queue_wait = now() - self._arrived
            try:
                async with Deadline(now() + self._deadlines.total):
                    return await self._try_and_wait(held)
            except (TimeoutError, BridgeError) as failure:
                error = failure if isinstance(failure, BridgeError) else self._timed_out()
                if isinstance(error, Denied) or (result := self._job.unfinished_result()) is None:
                    raise error from None
                note_change(f"A long answer was ended early, because {error.cause}.")
                return result
            finally:
                self._waiter.make_way()

    def close(self, outcome: str) -> None:
        self.record.outcome = outcome
        self.record.duration = now() - self._arrived
        for attempt in self.record.attempts:
            if attempt.outcome == "cancelled":  # it was running, and ended with the generation
                attempt.outcome = outcome
        self._budget.ledger.count_request(self.record)

    async def _try_and_wait(self, slot: HeldSlot) -> Result:
        while True:
            failures: list[Failure] = []
            if (result := await self._try_each_target(failures)) is not None:
                return result
            if _is_callers_fault(failures[0][1]) or not await self._waiter.wait_out(failures, slot):
                raise _summary(failures, self._route.first)

    async def _try_each_target(self, failures: list[Failure]) -> Result | None:
        """Returns the first answer, or else None, with each target's failure in `failures`."""
        targets, is_busy = self._route.targets, False
        if self._job.is_begun:
            targets, is_busy = (self._last_target,), True
        if len(targets) > 1:  # a model that is out for the day comes last
            is_busy = _is_out(targets[0])
            targets = tuple(sorted(targets, key=_is_out))
        for target in targets:
            if target.only_if_busy and not is_busy:
                continue
            if target is not self._route.first:
                note_change(f"The first choice failed, so the fallback {target.model} was asked.")
            try:
                return await self._try_target(target)
            except BridgeError as error:
                if self._job.is_committed or isinstance(error, Denied):
                    raise
                failures.append((target, error))
                is_busy |= isinstance(error, UpstreamRateLimited | Overloaded)
                if _is_callers_fault(failures[0][1]) or self._job.is_begun:
                    break
        return None

    async def _try_target(self, target: Target) -> Result:
        ring, trial, waiter = target.upstream.provider.ring, _Trial(target), self._waiter
        self._last_target = target
        self.record.provider, self.record.model = target.upstream.name, target.model
        while True:
            waiter.refuse_if_behind(target)
            key = ring.choose(
                target.model,
                trial.failed_keys,
                self._job.preferred_key,
                can_wait=waiter.can_wait,
                only=self._job.only_key,
            )
            try:
                result = await self._attempt(trial, key)
            except BridgeError as error:
                waiter.on_failure()
                another_key_may_help = ring.note_failure(key, target.model, error)
                if self._job.is_committed:
                    raise
                if error.retry_at_once and trial.immediate_retries < _MAX_IMMEDIATE_RETRIES:
                    trial.immediate_retries += 1
                elif isinstance(error, StaleConnection) and not self._has_resent:
                    self._has_resent = True
                elif another_key_may_help and not self._job.only_key:
                    trial.failed_keys.append(key)
                    if isinstance(error, UnknownFile) and set(ring.keys()) <= {*trial.failed_keys}:
                        raise  # no key is at fault
                elif self._is_worth_a_retry(error, trial):
                    trial.has_lost_worker |= isinstance(error, WorkerLost)
                    await asyncio.sleep(trial.delays.pop(0) * random.uniform(0.8, 1.2))
                else:
                    raise
            else:
                ring.note_success(key, target.model)
                waiter.make_way()
                if result is not None:
                    return result
                waiter.on_progress()
                trial = _Trial(target)

    def _is_worth_a_retry(self, error: BridgeError, trial: _Trial) -> bool:
        if isinstance(error, WorkerLost) and trial.has_lost_worker:
            return False  # this request may be what kills them
        if isinstance(error, Overloaded) and self._waiter.has_backed_off:
            return False  # the longer pauses have taken over
        return isinstance(error, ModelError) and error.retryable and bool(trial.delays)

    async def _attempt(self, trial: _Trial, key: Key) -> Result | None:
        target, silence = trial.target, self._deadlines.silence
        omitted = self._omitted[id(target)]
        attempt = Attempt(target.upstream.name, target.model, target.facts, key, omitted)
        attempt.client_id, attempt.may_search = self.record.caller.client_id, self._job.may_search
        attempt.book = partial(self._book, target, attempt)
        self.record.attempts.append(attempt)
        deadline = Deadline(silence and trial.silent_since + silence)

        def show_life() -> None:
            trial.silent_since = now()
            if silence:
                deadline.postpone(trial.silent_since + silence)

        def on_output() -> None:
            show_life()
            if self.record.first_output is None:
                self.record.first_output = trial.silent_since - self._arrived
            self._waiter.make_way()

        attempt.show_life = show_life
        try:
            async with deadline:
                result = await self._job.run(target.upstream.provider, attempt, on_output)
            attempt.outcome = "ok"
            return result
        except TimeoutError:
            raise self._failed(attempt, self._silent(target, attempt)) from None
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
        self._waiter.on_send()

    def _settle(self, attempt: Attempt) -> None:
        if attempt.outcome == "running":
            attempt.outcome = "cancelled"
        # Or the record would keep the conversation alive.
        attempt.book, attempt.show_life = no_ledger, unwatched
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

    def _silent(self, target: Target, attempt: Attempt) -> TimedOut:
        seconds, setting = self._deadlines.silence or 0, self._deadlines.silence_setting
        if not attempt.is_sent:
            return _never_sent(target, seconds, setting)
        return TimedOut(
            f"The model was silent for {seconds:g} seconds. Try again, or raise {setting}. "
            f"{WHOLE_HISTORY_FIX}",
            cause=f"{setting} passed",
        )

    def _timed_out(self) -> TimedOut:
        seconds = self._deadlines.total
        if not (self.record.waited or any(each.is_sent for each in self.record.attempts)):
            return _never_sent(self._route.first, seconds, "REQUEST_TIMEOUT")
        return TimedOut(
            f"The answer took more than {seconds:g} seconds. Ask for less, or raise "
            "REQUEST_TIMEOUT.",
            cause="REQUEST_TIMEOUT passed",
        )


def _never_sent(target: Target, seconds: float, setting: str) -> TimedOut:
    problem = target.upstream.provider.readiness()
    why = problem.advice if problem else "There was no connection yet."
    return TimedOut(
        f"The request could not be sent within {seconds:g} seconds. {why} Try again, or raise "
        f"{setting}.",
        cause=f"{setting} passed before it was sent",
    )


def _is_out(target: Target) -> bool:
    provider = target.upstream.built
    return provider is not None and provider.ring.is_out(target.model)


def _is_callers_fault(error: BridgeError) -> bool:
    return isinstance(error, InvalidRequest) and not isinstance(error, ModelNotFound)


def _summary(failures: list[Failure], first: Target) -> BridgeError:
    """Returns the first failure that waiting can mend, or else the first, naming every cause."""
    errors = [error for _, error in failures]
    passing = [e for e in errors if e.retryable] + [e for e in errors if e.retry_after is not None]
    chosen = (passing or errors)[0]
    if len(failures) > 1:
        chosen.message = " ".join(
            f"{'The model' if target is first else 'Its fallback'} {target.model} failed: "
            f"{error.message}"
            for target, error in failures
        )
    return chosen
