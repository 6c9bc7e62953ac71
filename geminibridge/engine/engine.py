"""The one way to an upstream: runs each request as a generation, in a task of its own."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from geminibridge.core.background import log_bugs
from geminibridge.core.caller import Caller
from geminibridge.core.clock import now
from geminibridge.core.conversation import EmbeddingRequest
from geminibridge.core.errors import (
    BridgeError,
    BudgetExceeded,
    Denied,
    ModelNotFound,
    ShuttingDown,
    SpendingUnknown,
)
from geminibridge.core.events import Finish
from geminibridge.core.log import log
from geminibridge.core.provider import NotReady
from geminibridge.core.records import GenerationRecord
from geminibridge.core.requests import Call, RelayedRequest, Request, Result, Transfer
from geminibridge.core.trace import note_change
from geminibridge.core.upgrades import unexpected_error
from geminibridge.engine.budget import Budget
from geminibridge.engine.channel import Channel
from geminibridge.engine.generation import Generation
from geminibridge.engine.plan import Plan
from geminibridge.engine.queue import SlotQueue
from geminibridge.engine.readiness import Readiness
from geminibridge.engine.submission import Submission
from geminibridge.engine.waiting import WaitQueues
from geminibridge.policy.limits import Limits
from geminibridge.policy.pipeline import Outbound, Pipeline
from geminibridge.policy.request_routing import ModelRequest, route_request
from geminibridge.policy.routing import Router
from geminibridge.policy.targets import Route, Target

_PAUSE_IN_AN_UPLOAD = 1  # seconds that a shutdown waits for the next piece


class Engine:
    """Starts and ends generations.

    Each of `observers` is given every billed generation's record, once it has ended.
    """

    def __init__(
        self, router: Router, pipeline: Pipeline, queue: SlotQueue, limits: Limits, budget: Budget
    ) -> None:
        self.router = router
        self.pipeline = pipeline
        self.queue = queue
        self.limits = limits
        self.budget = budget
        self.health = Readiness(router, budget)
        self.observers: list[Callable[[GenerationRecord], None]] = [self.health.record_generation]
        self._running: dict[asyncio.Task[Any], Submission] = {}
        self._wait_queues: WaitQueues = {}
        self._is_closing = False
        self._expects_more_until = 0.0

    def start(self) -> None:
        for upstream in self.router.chat_upstreams():
            upstream.provider.start()

    def readiness(self) -> NotReady | None:
        if self._is_closing:
            return NotReady("shutting_down", "The bridge is shutting down.")
        return self.health.problem()

    async def submit(
        self, choices: Sequence[ModelRequest], caller: Caller, *, streamed: bool = False
    ) -> Submission:
        """Starts a generation for each choice of one request, at the model that they name.

        There is at least one choice. All are of one kind, and name the same model.
        """
        route = route_request(self.router, choices[0], caller)
        return await self.submit_to(route, choices, caller, streamed=streamed)

    async def submit_embeddings(self, request: EmbeddingRequest, caller: Caller) -> Submission:
        """Makes each batch a choice, so that several go upstream at once."""
        route = route_request(self.router, request, caller)
        size = route.first.upstream.provider.max_embedding_batch or len(request.texts)
        starts = range(0, len(request.texts), size)
        if len(starts) > 1:
            # The steps see the whole first: a secret that one batch gives away may be in another,
            # and a refusal names a text by its place.
            whole = Outbound(request, request, caller, route, route.first, self.limits)
            await self.pipeline.prepare(whole)
        batches = [replace(request, texts=request.texts[start : start + size]) for start in starts]
        return await self.submit_to(route, batches, caller)

    async def submit_to(
        self, route: Route, choices: Sequence[Request], caller: Caller, *, streamed: bool = False
    ) -> Submission:
        """Does the same on a given route. A refusal by the pipeline or the budget is raised."""
        channel = Channel[Any](len(choices))
        generations = []
        for index, request in enumerate(choices):
            deliver = partial(channel.put, index)
            plan = Plan(
                request, caller, route, self.limits, self.pipeline, deliver, streamed=streamed
            )
            first_job = await plan.job_for(route.first)
            generations.append(Generation(plan, first_job, self.budget, self._wait_queues, index))
        await self._check_budget(generations[0], caller)
        if self._is_closing and not isinstance(choices[0], Transfer):
            raise ShuttingDown
        return self._start(generations, channel, caller)

    async def call(self, call: Call[Result], target: Target, caller: Caller) -> Result:
        """Sends a call that no HTTP request waits for, and returns its result."""
        return cast(Result, await self.run(call, target, caller))

    async def run(self, request: Request, target: Target, caller: Caller) -> object:
        """Does the same for any request, with no fallback."""
        submission = await self.submit_to(Route.to(target), [request], caller)
        try:
            return await submission.result()
        finally:
            submission.leave()

    async def drain(self) -> None:
        """Admits nothing new, and returns when all that was begun has ended."""
        self._is_closing = True
        while self._running or now() < self._expects_more_until:
            if self._running:
                await asyncio.wait(self._running)
            else:
                await asyncio.sleep(0.05)

    def end_revoked(self) -> None:
        """Ends the waiting and running requests whose token no longer works."""
        for submission in set(self._running.values()):
            with log_bugs("revocation"):  # one request's fault must not shield the others
                try:
                    submission.records[0].caller.reauthenticated()
                except Denied as error:
                    submission.fail(error)

    def abort(self) -> None:
        for submission in self._running.values():
            submission.fail(ShuttingDown())

    async def close(self) -> None:
        await asyncio.gather(*(provider.close() for provider in self.router.providers().values()))

    async def _check_budget(self, generation: Generation, caller: Caller) -> None:
        """Refuses a request before it is queued, if no attempt of it could be booked."""
        job = generation.job
        plan = generation.plan
        request = job.outbound.request
        if isinstance(request, RelayedRequest) and request.unpriced:
            self.budget.refuse_unpriced(caller, request.unpriced)
        if not job.is_billed:
            return
        try:
            self.budget.check(caller, plan.route.first)
        except (BudgetExceeded, SpendingUnknown):
            for fallback in plan.route.targets[1:]:
                if fallback.tried_after == "failure" and await plan.can_use(fallback):
                    return  # it may be a free model, which can still answer
            raise

    def _start(
        self, generations: list[Generation], channel: Channel[Any], caller: Caller
    ) -> Submission:
        job = generations[0].job
        deadlines = generations[0].deadlines
        if not deadlines.silence:  # an answer that may be silent for long gets keep-alives
            channel.max_silence = self.limits.silence
        submission = Submission(
            channel, job.is_billed, job.outlives_caller, job.outbound.dropped_messages
        )
        slots = self.queue.slots(job.slot_kind, caller.client_id, len(generations), deadlines)
        for choice, (generation, slot) in enumerate(zip(generations, slots, strict=True)):
            task = asyncio.create_task(generation.run(slot))
            # A callback, not a `finally`: it also runs for a task cancelled before its first step.
            task.add_done_callback(partial(self._on_task_done, generation, choice))
            self._running[task] = submission
            submission.tasks.append(task)
            submission.records.append(generation.record)
        return submission

    def _on_task_done(self, generation: Generation, choice: int, task: asyncio.Task[Any]) -> None:
        try:
            self._end_choice(generation, choice, task)
        except Exception as error:  # or its caller and a shutdown would wait for ever
            self._running[task].fail(self._as_bridge_error(error, generation.record.caller))
        # The reader wakes first, and writes the answer's end before it waits again.
        asyncio.get_running_loop().call_soon(self._account_for, generation, task)

    def _end_choice(self, generation: Generation, choice: int, task: asyncio.Task[Any]) -> None:
        submission = self._running[task]
        if task.cancelled():
            failure = submission.channel.failure
            generation.close(failure.code if failure else "cancelled")
        elif error := task.exception():
            failure = self._as_bridge_error(error, generation.record.caller)
            generation.close(failure.code)
            _fail_choice(submission, generation, choice, failure)
        else:
            result = task.result()
            generation.close("ok")
            if isinstance(result, Finish):
                generation.record.finish_reason = result.reason
            submission.channel.finish(choice, result)

    def _account_for(self, generation: Generation, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        self.budget.settle()
        if generation.job.outlives_caller:
            self._expects_more_until = now() + _PAUSE_IN_AN_UPLOAD
        if generation.job.is_billed:
            self.budget.ledger.count_request(generation.record)
            for observe in self.observers:
                with log_bugs("observer"):
                    observe(generation.record)

    def _as_bridge_error(self, error: BaseException, caller: Caller) -> BridgeError:
        if isinstance(error, ModelNotFound):
            error.message = self.router.not_found(error.message).message
        if isinstance(error, BridgeError):
            return error
        log.error("bug", id=caller.request_id, exc_info=error)
        return unexpected_error()


def _fail_choice(
    submission: Submission, generation: Generation, choice: int, failure: BridgeError
) -> None:
    """Fails the whole request, unless a cap stopped this choice and others are paid for."""
    others = (record for record in submission.records if record.outcome != failure.code)
    is_paid_for = any(record.charge for record in others)
    empty = generation.job.empty_result()
    if isinstance(failure, BudgetExceeded) and is_paid_for and empty:
        note_change(f"Some choices are empty, because {failure.cause}.")
        submission.channel.finish(choice, empty.result)
    else:
        submission.fail(failure)
