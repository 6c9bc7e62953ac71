"""One answer: its slot, its total deadline, its fallbacks, and its waits for the upstream."""

from geminibridge.core.clock import now, time_limit
from geminibridge.core.errors import BridgeError, Denied
from geminibridge.core.records import GenerationRecord
from geminibridge.core.trace import note_change
from geminibridge.engine.attempt_loop import AttemptLoop, GenerationState
from geminibridge.engine.budget import Budget
from geminibridge.engine.fallbacks import (
    Failure,
    error_to_report,
    explain_fallback,
    in_order_to_try,
    is_callers_fault,
    is_worth_trying,
)
from geminibridge.engine.jobs.base import Job, JobDone, RetryScope
from geminibridge.engine.plan import Plan
from geminibridge.engine.queue import Slot
from geminibridge.engine.timeouts import total_time_error
from geminibridge.engine.waiting import Waiter, WaitQueues, may_pass
from geminibridge.policy.deadlines import deadlines_for
from geminibridge.policy.targets import Target


class Generation:
    """Tries each target in turn, then waits for one and tries again, until nothing is left.

    `first_job` is the plan's job for its first choice. Its deadlines hold for the fallbacks too.
    """

    def __init__(
        self, plan: Plan, first_job: Job, budget: Budget, queues: WaitQueues, choice: int
    ) -> None:
        first = plan.route.first
        self.record = GenerationRecord(
            first_job.outbound.caller,
            plan.route.name,
            first.upstream.name,
            first.model,
            plan.is_streamed,
            first_job.outbound.outline.is_agent_request,
        )
        self.plan = plan
        self.job = first_job  # later, that of the latest attempt
        self.deadlines = deadlines_for(first_job.outbound)
        self._budget = budget
        self._scope = first_job.outbound.scope
        self._waiter = Waiter(
            self.deadlines.wait, queues, self.record, self._scope, first_job.required_key, choice
        )
        self._arrived = now()

    async def run(self, slot: Slot) -> object:
        async with slot as held_slot:
            admitted = now()
            self.record.queue_wait = admitted - self._arrived
            state = GenerationState(
                self.record, self._arrived, self.deadlines, held_slot, self._waiter, self._budget
            )
            try:
                async with time_limit(self.deadlines.total, lambda: admitted):
                    done = await self._try_until_done(state)
            except TimeoutError:
                done = await self._end_early(self._timeout_error())
            except BridgeError as error:
                done = await self._end_early(error)
            return done.result

    def close(self, outcome: str) -> None:
        self.plan.close()
        self.record.outcome = outcome
        self.record.duration = now() - self._arrived
        for attempt in self.record.attempts:
            if attempt.outcome == "cancelled":  # it was running, and ended with the generation
                attempt.outcome = outcome

    async def _try_until_done(self, state: GenerationState) -> JobDone:
        while True:
            outcome = await self._try_targets(state)
            if isinstance(outcome, JobDone):
                return outcome
            is_final = is_callers_fault(outcome[0].error)
            if is_final or not await self._waiter.wait_out(outcome, state.slot):
                raise error_to_report(outcome, self.plan.route)

    async def _try_targets(self, state: GenerationState) -> JobDone | list[Failure]:
        """Returns the first answer, or else the failure of each target that was tried."""
        failures: list[Failure] = []
        for target in self._targets_in_order():
            if self.job.retry_scope is RetryScope.ANY_TARGET:
                is_wanted = is_worth_trying(target, self.plan.route.first, self._scope, failures)
                if not (is_wanted and await self.plan.can_use(target)):
                    continue
                await self._switch_to(target, failures)
            try:
                return await AttemptLoop(self.job, state).run()
            except BridgeError as error:
                if self.job.retry_scope is RetryScope.NOWHERE or isinstance(error, Denied):
                    raise
                failures.append(Failure(target, error))
            is_tied_to_target = self.job.retry_scope is RetryScope.SAME_TARGET
            is_shed = self.deadlines.waits_out_shedding and may_pass(failures[-1].error)
            if is_tied_to_target or is_shed or is_callers_fault(failures[0].error):
                break
        return failures

    def _targets_in_order(self) -> list[Target]:
        if self.job.retry_scope is RetryScope.SAME_TARGET:
            return [self.job.outbound.target]
        return in_order_to_try(self.plan.route, self._scope)

    async def _switch_to(self, target: Target, failures: list[Failure]) -> None:
        job = await self.plan.job_for(target)
        if self.job.has_met_stale_connection:  # one generation gets one free resend
            job.has_met_stale_connection = True
        self.job = job
        self.record.provider = target.upstream.name
        self.record.model = target.model
        self.record.passed_over = explain_fallback(target, self.plan.route, self._scope, failures)
        if why := self.record.passed_over:
            note_change(f"{why}, so the fallback {target.model} was asked.")

    async def _end_early(self, error: BridgeError) -> JobDone:
        """Returns the part of a long answer that is paid for, or raises the error."""
        partial = None if isinstance(error, Denied) else await self.job.partial_result()
        if partial is None:
            raise error from None
        note_change(f"A long answer was ended early, because {error.cause}.")
        return partial

    def _timeout_error(self) -> BridgeError:
        has_reached_upstream = any(attempt.is_sent for attempt in self.record.attempts)
        was_sent = has_reached_upstream or self.record.waited > 0
        return total_time_error(self.deadlines, self.plan.route.first, was_sent=was_sent)
