"""The job that asks for an answer to a conversation."""

from dataclasses import replace
from typing import Literal, cast

from geminibridge.core.attempt_events import AttemptEvent, ProviderReturned
from geminibridge.core.conversation import Conversation, Gap, ToolCall
from geminibridge.core.errors import StopGeneration
from geminibridge.core.events import Finish, FinishReason, Output, ThoughtDelta, Usage, is_blank
from geminibridge.core.provider import NeedsContinuation
from geminibridge.core.records import AttemptRecord
from geminibridge.core.requests import outline_of
from geminibridge.core.trace import note_change
from geminibridge.engine.jobs.base import Deliver, Job, JobDone, MoreToSend, RetryScope
from geminibridge.engine.pricing import CostMeter, Forecast, likely_output_tokens
from geminibridge.policy.output import OutputFilter
from geminibridge.policy.pipeline import Outbound, Pipeline
from geminibridge.policy.token_cap import TokenCap


class ChatJob(Job):
    """A stream's output is delivered as it comes; a whole answer's, once the attempt succeeds.

    A long answer may take several attempts, each of which goes on from the one before.
    """

    def __init__(
        self, outbound: Outbound, pipeline: Pipeline, deliver: Deliver, *, streamed: bool
    ) -> None:
        super().__init__(outbound, pipeline, deliver)
        assert isinstance(outbound.request, Conversation)
        self._conversation = outbound.request
        self._original = outline_of(outbound.original)
        self._is_streamed = streamed
        self._filter: OutputFilter
        self._undelivered: list[Output] = []
        self._has_delivered_call = False
        self._stop_reason: Literal["stop", "length"] | None = None  # once the filter wants no more
        self._continuation: NeedsContinuation | None = None  # where a long answer goes on
        self._earlier_usage = Usage()  # of the attempts that a long answer has taken so far

    def forecast(self) -> Forecast:
        return Forecast(
            input_tokens=self._input_tokens + self._earlier_usage.output,
            output_tokens=likely_output_tokens(self._original.sampling),
            may_search="search" in self._conversation.web,
        )

    def next_request(self) -> Conversation:
        conversation = self._conversation
        if self._continuation:
            conversation = conversation.with_options(self._continuation.provider_options)
        # An upstream does not say at which stop sequence it ended. In an inline completion, it
        # could also meet one in a code fence that is yet to be removed.
        if self._gap_to_fit() or conversation.sampling.reports_stop:
            conversation = replace(conversation, sampling=replace(conversation.sampling, stop=()))
        return conversation

    async def on_event(self, event: AttemptEvent) -> None:
        if not isinstance(event, Output):
            await self._through_steps(event)
            return
        self._size.add(event)
        if is_blank(event):
            return
        if self._continuation and not isinstance(event, ThoughtDelta):
            self.retry_scope = RetryScope.NOWHERE  # it has joined text that cannot be taken back
        await self._through_steps(event)
        if self._stop_reason:
            raise StopGeneration(self._stop_reason)

    async def finish_attempt(self, result: object, meter: CostMeter) -> JobDone | MoreToSend:
        if isinstance(result, NeedsContinuation):
            self._earlier_usage = self._add_earlier_usage(meter.record.usage or Usage())
            self._continuation = result
            self.retry_scope = RetryScope.SAME_TARGET
            self.required_key = meter.record.key
            return MoreToSend()
        reason = cast(FinishReason, await self._finish_steps(result))
        if self._stop_reason:
            reason = self._stop_reason
            where = "a stop sequence" if reason == "stop" else "the caller's output cap"
            note_change(f"The bridge ended the answer at {where}.")
        return self._end_answer(reason, meter.usage_for_caller())

    async def partial_result(self) -> JobDone | None:
        if not self._continuation:
            return None
        await self._finish_steps("length")
        return self._end_answer("length", Usage())

    def empty_result(self) -> JobDone:
        return JobDone(Finish("length", Usage()))

    def withdraw_answer(self) -> bool:
        """The words before a call may be said twice, which is better than ending an agent's run."""
        if self._continuation or self._has_delivered_call:
            return False
        self.retry_scope = RetryScope.ANY_TARGET
        return True

    def _start_over(self, record: AttemptRecord) -> None:
        super()._start_over(record)
        visible_cap = self.outbound.visible_token_cap
        token_cap = TokenCap(visible_cap, lambda: record.usage) if visible_cap else None
        self._stop_reason = None
        self._undelivered.clear()
        self._filter = OutputFilter(
            self._conversation, self._undelivered.append, token_cap, self._gap_to_fit()
        )

    def _gap_to_fit(self) -> Gap | None:
        """Returns an inline completion's gap, unless the provider's models fit it themselves."""
        return None if self.outbound.target.upstream.provider.fills_gaps else self._original.infill

    async def _after_steps(self, event: AttemptEvent) -> None:
        if not isinstance(event, Output):
            if isinstance(event, ProviderReturned):
                await super()._after_steps(event)
            return
        if self._stop_reason or is_blank(event):
            return
        try:
            self._filter.add(event)
        except StopGeneration as stop:  # `on_event` raises it, so that no step has to expect it
            self._stop_reason = stop.reason
        if self._is_streamed:
            self._deliver_output()

    def _end_answer(self, reason: FinishReason, usage: Usage) -> JobDone:
        reason = self._filter.close(reason)
        self._deliver_output()
        return JobDone(Finish(reason, self._add_earlier_usage(usage), self._filter.stop_sequence))

    def _add_earlier_usage(self, usage: Usage) -> Usage:
        """Adds an attempt's output to a long answer's.

        Each attempt is billed for the prompt again, but agents read the input as their context's
        size, so the first attempt's stands.
        """
        if self._continuation:
            usage = replace(usage, input=0, cached=0, media_input=())
        return self._earlier_usage + usage

    def _deliver_output(self) -> None:
        for output in self._undelivered:
            # Thoughts are not the answer: another attempt's may follow them.
            if not isinstance(output, ThoughtDelta):
                self.retry_scope = RetryScope.NOWHERE
            if isinstance(output, ToolCall):
                self._has_delivered_call = True
            self._deliver(output)
        self._undelivered.clear()
