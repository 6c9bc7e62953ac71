"""The core's entrance: turns a request into generations, each in a task of its own."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import filterfalse
from typing import Any, Generic, TypeVar

import structlog

from geminibridge.core import history, web
from geminibridge.core.affinity import KeyAffinity, KnownKeys
from geminibridge.core.budget import Budget
from geminibridge.core.channel import Channel
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Json
from geminibridge.core.errors import (
    BridgeError,
    Denied,
    ModelNotFound,
    ShuttingDown,
    TimedOut,
)
from geminibridge.core.events import Embeddings, Event
from geminibridge.core.generation import Deadlines, Generation
from geminibridge.core.jobs import ChatJob, EmbeddingJob, Job, RelayJob
from geminibridge.core.keys import Key, redact
from geminibridge.core.native import NativeReply, NativeRequest
from geminibridge.core.own_code import OWN_CODE
from geminibridge.core.provider import NotReady
from geminibridge.core.queue import SlotQueue
from geminibridge.core.records import Attempt, Caller, Record
from geminibridge.core.relaying import with_usable_fallbacks
from geminibridge.core.routing import Route, Router, Target
from geminibridge.core.waiting import QuotaLines

log = structlog.get_logger()

Item = TypeVar("Item")


@dataclass(frozen=True)
class Limits:
    history: history.HistoryLimits
    silence: float
    total: float
    may_search: bool = True
    wait: float = 0  # for an upstream, by callers that are not a person watching
    silence_setting: str = ""  # the name that users know `silence` by


@dataclass(eq=False)
class Submission(Generic[Item]):
    """One request's generations. Whoever submits it reads `channel`, and must call `cancel`."""

    channel: Channel[Item]
    dropped_messages: int = 0
    records: list[Record] = field(default_factory=list)
    tasks: list[asyncio.Task[Item]] = field(default_factory=list)

    def cancel(self) -> None:
        """Ends the generations. It is synchronous, and safe to repeat."""
        while self.tasks:
            self.tasks.pop().cancel()

    def fail(self, error: BridgeError) -> None:
        self.channel.fail(error)
        self.cancel()


class Engine:
    """Starts and ends generations.

    Each of `observers` is given every generation's record, before the caller hears the end.
    """

    def __init__(
        self,
        router: Router,
        queue: SlotQueue,
        limits: Limits,
        budget: Budget,
    ) -> None:
        self.router = router
        self.queue = queue
        self.budget = budget
        self.observers: list[Callable[[Record], None]] = []
        # Returns the key that made the files or caches which a request names, or refuses it.
        self.required_key: Callable[[Caller, Conversation], Key | None] = lambda *_: None
        self.stored_tokens: Callable[[Conversation], int] = lambda _: 0  # what those add to it
        self.limits = limits
        self._running: dict[asyncio.Task[Any], Submission[Any]] = {}
        self._lines: QuotaLines = {}
        self._known_keys = KnownKeys()
        self._closing = False

    def start(self) -> None:
        for upstream in self.router.chat_upstreams():
            upstream.provider.start()

    def readiness(self) -> NotReady | None:
        if self._closing:
            return NotReady("shutting_down", "The bridge is shutting down.")
        problems = [upstream.provider.readiness() for upstream in self.router.chat_upstreams()]
        return problems[0] if all(problems) else self._spent_quota()

    def _spent_quota(self) -> NotReady | None:
        """Says so if the default model and its fallbacks are all out of quota for long."""
        targets = self.router.default_route().targets
        if not all(each.upstream.provider.ring.is_out(each.model) for each in targets):
            return None
        wait = min(each.upstream.provider.ring.seconds_until_usable(each.model) for each in targets)
        return NotReady(
            "quota_spent",
            f"The quota for {targets[0].model} is spent until "
            f"{time.strftime('%Y-%m-%d %H:%M', time.localtime(time.time() + wait))}. Other models "
            "may still answer: see FALLBACK_MODELS.",
        )

    def generate(
        self, choices: Sequence[Conversation], caller: Caller, *, streamed: bool
    ) -> Submission[Event]:
        prepared = [history.prepare(choice, self._history_limits(caller)) for choice in choices]
        first, dropped = prepared[0]
        if first.media_task:
            route = self.router.resolve_for_task(first.model, first.media_task.feature)
        else:
            route = self.router.resolve_chat(first.model, caller.model)
        asked = [web.with_search_by_name(each) if route.searches else each for each, _ in prepared]
        asked = [web.as_allowed(each, is_on=self.limits.may_search) for each in asked]
        route = route.able_to(asked[0].needs())
        self._admit(caller, route)
        deadlines = self._deadlines(first, route, caller)
        channel = self._channel(len(choices), deadlines)
        jobs = [
            ChatJob(
                conversation,
                partial(channel.put, index),
                self._affinity(caller, choices[index]),
                self.stored_tokens(conversation),
                streamed=streamed,
            )
            for index, conversation in enumerate(asked)
        ]
        return self._start(Submission(channel, dropped), jobs, route, deadlines, caller)

    def relay(
        self, request: NativeRequest, route: Route, caller: Caller, *, streamed: bool
    ) -> Submission[Event | NativeReply]:
        """Starts a request whose first target speaks its API. Other fallbacks get a translation."""
        limits = None if request.is_embedding else self._history_limits(caller)
        outline, dropped = history.windowed(request.outline, limits)
        outline = web.with_search_by_name(outline) if route.searches else outline
        web.as_allowed(outline, is_on=self.limits.may_search, is_relayed=True)
        request = replace(request, skipped_turns=dropped, adds_search=route.searches)
        route, translation = with_usable_fallbacks(request, route, limits)
        if request.unpriced:
            self.budget.refuse_unpriced(caller, request.unpriced)
        self._admit(caller, route)
        deadlines = self._deadlines(outline, route, caller)
        if request.is_embedding:
            deadlines = replace(deadlines, wait=self.limits.wait)
        channel = self._channel(1, deadlines)
        job = RelayJob(
            request,
            {each.upstream.name for each in route.targets if each.relays(request.api)},
            translation or outline,
            partial(channel.put, 0),
            self._affinity(caller, request.outline),
            self.stored_tokens(outline),
            streamed=streamed,
        )
        return self._start(Submission(channel, dropped), [job], route, deadlines, caller)

    async def ask_for_free(self, request: NativeRequest, target: Target, caller: Caller) -> Json:
        """Relays a request that is not billed and has one reply. It takes no slot."""
        ring, replies = target.upstream.provider.ring, list[NativeReply]()
        only = self.required_key(caller, request.outline)
        key = None if only else next(filterfalse(ring.is_refused, ring.keys()), None)
        key = key or ring.choose(target.model, only=only)
        attempt = Attempt(target.upstream.name, target.model, target.facts, key)
        try:
            async with asyncio.timeout(self.limits.silence):
                await target.upstream.provider.relay(request, attempt, replies.append)
        except TimeoutError:
            raise TimedOut("The upstream did not answer in time. Try again.") from None
        except BridgeError as error:
            redact(error, key)
            raise
        return replies[0].document

    def embed(self, request: EmbeddingRequest, caller: Caller) -> Submission[Embeddings]:
        route = self.router.resolve(request.model).able_to({"embedding"})
        request = replace(request, dimensions=request.dimensions or route.dimensions)
        # Vectors from another model would not be comparable, so only the same model stands in.
        same = tuple(target for target in route.targets if target.model == route.first.model)
        route = replace(route, targets=same)
        self._admit(caller, route)
        deadlines = Deadlines(None, self.limits.total, self.limits.wait)
        return self._start(
            Submission(Channel(1)), [EmbeddingJob(request)], route, deadlines, caller
        )

    async def drain(self, seconds: float) -> None:
        """Admits nothing new, lets generations finish, then ends the rest with an error."""
        self._closing = True
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)
        self.abort()

    def end_revoked(self) -> None:
        """Ends the waiting and running requests whose token no longer works."""
        for submission in set(self._running.values()):
            try:
                if renew := submission.records[0].caller.renew:
                    renew()
            except Denied as error:
                submission.fail(error)

    def abort(self) -> None:
        for submission in self._running.values():
            submission.fail(ShuttingDown())

    async def close(self) -> None:
        await asyncio.gather(*(provider.close() for provider in self.router.providers().values()))

    def _history_limits(self, caller: Caller) -> history.HistoryLimits | None:
        return None if caller.whole_history else self.limits.history

    def _deadlines(self, asked: Conversation, route: Route, caller: Caller) -> Deadlines:
        limits = self.limits
        # A picture or a transcript shows nothing until it is done.
        is_slow = asked.media_task is not None or "pictures" in route.first.features
        is_unattended = caller.whole_history or asked.is_agent
        silence = None if is_unattended or is_slow or asked.may_be_slow else limits.silence
        wait = limits.wait if is_unattended else 0
        return Deadlines(silence, limits.total, wait, limits.silence_setting)

    def _channel(self, choices: int, deadlines: Deadlines) -> Channel[Any]:
        """Makes a channel, with keep-alives if the answer may be silent for long."""
        return Channel(choices, None if deadlines.silence else self.limits.silence)

    def _affinity(self, caller: Caller, asked: Conversation) -> KeyAffinity:
        required = self.required_key(caller, asked)
        return KeyAffinity(self._known_keys, caller.client_id, asked, required)

    def _admit(self, caller: Caller, route: Route) -> None:
        if self._closing:
            raise ShuttingDown
        if len(route.targets) == 1:  # or else a free fallback may yet answer
            self.budget.check(caller, route.first)

    def _start(
        self,
        submission: Submission[Item],
        jobs: Sequence[Job[Item]],
        route: Route,
        deadlines: Deadlines,
        caller: Caller,
    ) -> Submission[Item]:
        """Starts a generation for each job, in a task of its own."""
        if jobs[0].is_bulk:
            slots = [self.queue.bulk_slot(caller.client_id, deadlines.total)]
        else:
            slots = self.queue.slots_for_choices(caller.client_id, len(jobs), deadlines.total)
        for choice, (job, slot) in enumerate(zip(jobs, slots, strict=True)):
            generation = Generation(job, route, deadlines, self.budget, self._lines, caller)
            task = asyncio.create_task(generation.run(slot))
            # A callback, not a `finally`: it also runs for a task cancelled before its first step.
            task.add_done_callback(partial(self._settle, generation, choice))
            self._running[task] = submission
            submission.tasks.append(task)
            submission.records.append(generation.record)
        return submission

    def _settle(self, generation: Generation[Item], choice: int, task: asyncio.Task[Item]) -> None:
        submission = self._running.pop(task)
        if task.cancelled():
            failure = submission.channel.failure
            generation.close(failure.code if failure else "cancelled")
        elif error := task.exception():
            failure = self._for_the_caller(error, generation.record.caller)
            generation.close(failure.code)
            submission.fail(failure)
        else:
            generation.close("ok")
            submission.channel.finish(choice, task.result())
        for observe in self.observers:
            observe(generation.record)

    def _for_the_caller(self, error: BaseException, caller: Caller) -> BridgeError:
        if isinstance(error, ModelNotFound):
            error.message = self.router.not_found(error.message).message
        if isinstance(error, BridgeError):
            return error
        log.error("bug", id=caller.request_id, exc_info=error)
        return OWN_CODE.unexpected_error()
