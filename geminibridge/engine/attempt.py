"""One send to an upstream. It turns the provider's events into the attempt's record."""

from dataclasses import replace

from geminibridge.core.attempt_events import (
    AttemptEvent,
    CountCallOffered,
    DetourTaken,
    Heartbeat,
    ReadyToSend,
    SearchLeftOut,
    Sent,
    TierUsed,
    UndoCallOffered,
    UsageCounted,
)
from geminibridge.core.clock import now, time_limit
from geminibridge.core.conversation import Media
from geminibridge.core.errors import (
    BridgeError,
    BudgetHeld,
    StopGeneration,
    TimedOut,
    UnexplainedRateLimit,
    is_outage,
)
from geminibridge.core.events import Output, TextDelta, ThoughtDelta, Usage
from geminibridge.core.keys import Key
from geminibridge.core.log import log
from geminibridge.core.provider import AttemptContext
from geminibridge.core.records import AttemptRecord
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.requests import Call, Request
from geminibridge.core.secrets import redact
from geminibridge.engine import refused_fields
from geminibridge.engine.jobs.base import Job
from geminibridge.engine.pricing import CostMeter


class SilenceLimit:
    """The time that an upstream may be silent. Retries share it. None is no limit."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.since = now()

    def restart(self) -> None:
        self.since = now()


class AttemptListener:
    """Is told of the two moments that matter outside an attempt. This one does nothing."""

    async def before_send(self, meter: CostMeter) -> None:
        """Is awaited just before the request leaves. If it raises, nothing is sent."""

    def on_output(self) -> None:
        """Is called whenever the model shows a piece of its work."""


class Attempt:
    def __init__(
        self, job: Job, key: Key, silence: SilenceLimit, listener: AttemptListener
    ) -> None:
        target = job.outbound.target
        self.job = job
        self.record = AttemptRecord(target.upstream.name, target.model, key)
        self.record.is_chat = target.is_for_chat
        self.record.traits = job.outbound.scope.traits
        self.meter = CostMeter(self.record, target.facts, job.forecast())
        # The free calls that the provider has offered, should they be needed:
        self.count_call: Call[Usage] | None = None
        self.undo_call: Call[object] | None = None
        self._silence = silence
        self._listener = listener

    async def send(self, request: Request) -> object:
        """Returns the provider's result. It raises TimeoutError if the silence limit passes."""
        outbound = self.job.outbound
        target = outbound.target
        context = AttemptContext(
            target.upstream.name,
            target.model,
            target.facts,
            self.record.key,
            outbound.caller.client_id,
            self.job.refused_fields,
            refused_fields.recall(outbound),
            target.is_provider_named,
        )
        try:
            async with time_limit(self._silence.seconds, lambda: self._silence.since):
                return await target.upstream.provider.send(request, context, self._on_event)
        except StopGeneration as stop:
            self.meter.was_cut = True
            return stop.reason

    def add_counts_of(self, resumed: "Attempt") -> None:
        """Takes over what a free attempt has learned about the rest of this one's answer."""
        self.meter.seen_output_tokens += resumed.meter.seen_output_tokens
        self.meter.price_factor = resumed.meter.price_factor
        earlier = self.record.usage
        later = resumed.record.usage
        if earlier and later and not later.total:  # it saw searches or pictures, but no counts
            later = replace(earlier, searches=later.searches, pictures=later.pictures)
        self.record.usage = later or earlier

    def record_failure(self, error: BridgeError) -> None:
        """Notes and logs a failure, and takes the key out of it, since upstreams quote that."""
        record = self.record
        record.outcome = error.code
        record.cause = error.cause
        record.is_outage = self._shows_outage(error)
        self.meter.was_refused = not (error.may_be_billed or self.meter.has_shown_work)
        self.job.refused_fields |= error.refused_fields
        error.message = redact(error.message, [record.key.secret])
        error.upstream_body = redact(error.upstream_body, [record.key.secret])
        is_notable = self.job.is_billed and not isinstance(error, BudgetHeld)
        write_log = log.info if is_notable else log.debug
        write_log(
            "attempt_failed",
            id=self.job.outbound.caller.request_id,
            provider=record.provider,
            model=record.model,
            key=record.key.label or None,
            error=error.code,
            cause=error.cause,
        )

    def _shows_outage(self, error: BridgeError) -> bool:
        """Says whether any other request would have failed too."""
        has_worked = self.meter.has_shown_work
        if isinstance(error, TimedOut):
            return self.record.is_sent and not has_worked
        if isinstance(error, UnexplainedRateLimit):
            return True
        return is_outage(error) and (error.retryable or not has_worked)

    async def _on_event(self, event: AttemptEvent) -> None:
        meter = self.meter
        match event:
            case UsageCounted():  # the cases that come with every chunk are first
                self.record.usage = event.usage
            case TextDelta() | ThoughtDelta():
                if event.text:
                    self._on_output(round(len(event.text) / 4))
            case RelayedChunk():
                if meter.forecast.unseen_output_tokens:
                    meter.forecast = replace(meter.forecast, unseen_output_tokens=0)
                if event.likely_tokens:
                    self._on_output(event.likely_tokens)
            case Heartbeat():
                self._silence.restart()
            case ReadyToSend():
                await self._listener.before_send(meter)
            case DetourTaken(detour):
                self.record.detour = detour
                self.record.provider = detour.provider
                self._silence.restart()  # the wait was not the upstream's
            case Sent():
                self.record.is_sent = True
            case TierUsed(price_factor):
                meter.price_factor = price_factor
            case SearchLeftOut():
                self._leave_search_out()
            case CountCallOffered(call):
                self.count_call = call
            case UndoCallOffered(call):
                self.undo_call = call
            case Media() if event.feature == "audio":
                self._on_output(event.estimated_tokens)
            case _ if isinstance(event, Output):
                self._on_output(0)
        await self.job.on_event(event)

    def _leave_search_out(self) -> None:
        """Neither charges for the search, nor puts a refusal down to it."""
        self.meter.forecast = replace(self.meter.forecast, may_search=False)
        self.record.traits -= self.job.outbound.outline.web

    def _on_output(self, likely_tokens: int) -> None:
        self.meter.seen_output_tokens += likely_tokens
        self._silence.restart()
        self._listener.on_output()
