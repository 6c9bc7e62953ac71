"""Makes a job's attempts at its target, and books and settles each."""

import asyncio
import time
from dataclasses import dataclass

from geminibridge.core.cancellation import uninterrupted
from geminibridge.core.clock import now
from geminibridge.core.errors import (
    BridgeError,
    BudgetHeld,
    KeyRefused,
    NoCapacity,
    UnexplainedRateLimit,
)
from geminibridge.core.events import Usage
from geminibridge.core.keys import Key
from geminibridge.core.provider import NeedsResume
from geminibridge.core.records import GenerationRecord
from geminibridge.engine import follow_ups, refused_fields
from geminibridge.engine.attempt import Attempt, AttemptListener, SilenceLimit
from geminibridge.engine.budget import Budget
from geminibridge.engine.jobs.base import Job, JobDone, MoreToSend
from geminibridge.engine.overflow import find_overflow
from geminibridge.engine.pricing import CostMeter
from geminibridge.engine.queue import HeldSlot, SlotKind
from geminibridge.engine.retries import GiveUp, RetryPolicy
from geminibridge.engine.timeouts import silence_error
from geminibridge.engine.waiting import Waiter
from geminibridge.policy.deadlines import Deadlines


@dataclass(frozen=True)
class GenerationState:
    """What all the attempts of one generation share, whichever target they go to."""

    record: GenerationRecord
    arrived: float  # on the event loop's clock
    deadlines: Deadlines
    slot: HeldSlot
    waiter: Waiter
    budget: Budget


class AttemptLoop(AttemptListener):
    def __init__(self, job: Job, generation: GenerationState) -> None:
        self._job = job
        self._target = job.outbound.target
        self._generation = generation
        self._record = generation.record
        self._waiter = generation.waiter
        self._budget = generation.budget
        self._silence = SilenceLimit(generation.deadlines.silence)

    async def run(self) -> JobDone:
        """Returns the job's result, or raises the failure after which this target was given up."""
        while True:
            outcome = await self._send_with_retries()
            if isinstance(outcome, JobDone):
                return outcome
            self._waiter.reset_allowance()

    async def before_send(self, meter: CostMeter) -> None:
        """Books an attempt, with the caller's token and caps read afresh."""
        self._record.provider = meter.record.provider
        self._record.detour = meter.record.detour
        if not self._job.is_billed:
            return
        self._record.caller = self._record.caller.reauthenticated()
        meter.record.start(time.time())
        await self._budget.book(self._record.caller, self._target, meter)
        self._waiter.on_send()

    def on_output(self) -> None:
        if self._record.first_output is None:
            self._record.first_output = now() - self._generation.arrived
            self._waiter.on_admitted(self._target)

    async def _send_with_retries(self) -> JobDone | MoreToSend:
        retries = RetryPolicy(self._job, can_wait=self._waiter.can_wait)
        self._silence.restart()
        while True:
            if self._job.slot_kind is not SlotKind.NONE:
                self._waiter.raise_if_held(self._target)
            key = retries.choose_key()
            attempt = Attempt(self._job, key, self._silence, self)
            try:
                outcome = await self._make_attempt(attempt)
            except BudgetHeld:
                # It was never booked. Other refusals stay, to show why the generation ended.
                self._record.attempts.pop()
                if not self._may_wait_for_budget():
                    raise
                await self._wait_for_budget()
            except BridgeError as error:
                if isinstance(error, KeyRefused) and await self._renew(key):
                    error.retry_at_once = True
                decision = retries.on_failure(attempt.record, error)
                if self._record.is_abandoned:
                    raise asyncio.CancelledError from None
                if isinstance(decision, GiveUp):
                    raise
                if decision.delay:
                    await asyncio.sleep(decision.delay)
            else:
                retries.on_success(attempt.record)
                if self._job.slot_kind is not SlotKind.NONE:
                    self._waiter.on_answer(self._target)
                if self._job.refused_fields:
                    refused_fields.remember(self._job.outbound, self._job.refused_fields)
                return outcome

    async def _make_attempt(self, attempt: Attempt) -> JobDone | MoreToSend:
        self._record.attempts.append(attempt.record)
        is_last = False
        try:
            outcome = await self._send(attempt)
            attempt.record.outcome = "ok"
            is_last = isinstance(outcome, JobDone)
            return outcome
        except BridgeError as error:
            attempt.record_failure(error)
            await follow_ups.undo(attempt)
            overflow = await find_overflow(attempt, error)
            raise overflow or error from None
        finally:
            await self._end(attempt, is_last=is_last)

    async def _send(self, attempt: Attempt) -> JobDone | MoreToSend:
        await self._job.start_attempt(attempt.record)
        try:
            result = await attempt.send(self._job.next_request())
            if isinstance(result, NeedsResume):
                result = await follow_ups.resume(attempt, result.resume, self._silence)
        except TimeoutError:
            deadlines = self._generation.deadlines
            raise silence_error(deadlines, self._target, was_sent=attempt.record.is_sent) from None
        except UnexplainedRateLimit as error:
            if self._generation.deadlines.waits_out_shedding:  # a bare 429 sheds load too
                raise NoCapacity(error.message, retry_after=error.retry_after) from None
            raise
        return await self._job.finish_attempt(result, attempt.meter)

    async def _end(self, attempt: Attempt, *, is_last: bool) -> None:
        if attempt.record.outcome == "running":
            attempt.record.outcome = "cancelled"
        if not self._job.is_billed:
            return
        try:
            if attempt.meter.lacks_input_count and not self._job.is_forecast_reliable:
                await uninterrupted(_add_counted_input(attempt))  # also after a hang-up
        finally:
            self._budget.mark_ended(self._record.caller, attempt.meter)
            if not is_last:  # the caller need not wait for its answer's price
                self._budget.settle()

    async def _renew(self, refused: Key) -> bool:
        renew = self._target.upstream.renew_key
        # It goes on if this caller leaves, since others wait for the same key.
        is_renewed = renew is not None and await asyncio.shield(renew(refused))
        if is_renewed:
            self._silence.restart()
        return is_renewed

    def _may_wait_for_budget(self) -> bool:
        """It may wait for as long as it may be silent, or else for its total time."""
        deadlines = self._generation.deadlines
        return now() - self._generation.arrived <= (deadlines.silence or deadlines.total or 0)

    async def _wait_for_budget(self) -> None:
        """Waits, without a slot, while attempts that are running hold the rest of a cap."""
        self._record.waiting_for = "running requests hold the rest of a cap"
        try:
            async with self._generation.slot.released():
                await self._budget.next_settlement()
        finally:
            self._record.waiting_for = None
        self._silence.restart()


async def _add_counted_input(attempt: Attempt) -> None:
    if counted := await follow_ups.count_input(attempt):
        attempt.record.usage = counted + (attempt.record.usage or Usage())
