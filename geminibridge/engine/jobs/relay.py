"""The jobs for requests that are relayed in the upstream's own API."""

from typing import cast

from geminibridge.core.attempt_events import AttemptEvent
from geminibridge.core.conversation import ToolCall
from geminibridge.core.events import Finish, FinishReason, Usage
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.requests import RelayedGeneration
from geminibridge.engine.jobs.base import Deliver, Job, JobDone, RetryScope
from geminibridge.engine.pricing import CostMeter, Forecast, likely_output_tokens
from geminibridge.engine.queue import SlotKind
from geminibridge.policy.pipeline import Outbound, Pipeline


class RelayJob(Job):
    """Passes on each chunk, and ends with a `Finish` for the records."""

    async def finish_attempt(self, result: object, meter: CostMeter) -> JobDone:
        reason = cast(FinishReason, await self._finish_steps(result))
        return JobDone(Finish(reason, meter.record.usage or Usage()))


class RelayedEmbeddingJob(RelayJob):
    slot_kind = SlotKind.BULK


class RelayedGenerationJob(RelayJob):
    def __init__(
        self, outbound: Outbound, pipeline: Pipeline, deliver: Deliver, *, streamed: bool
    ) -> None:
        super().__init__(outbound, pipeline, deliver)
        assert isinstance(outbound.request, RelayedGeneration)
        self._request = outbound.request
        self._is_streamed = streamed
        self._has_delivered_call = False

    @property
    def outlives_caller(self) -> bool:
        return self._request.outlives_caller

    def withdraw_answer(self) -> bool:
        if self._request.can_join_replies and not self._has_delivered_call:
            self.retry_scope = RetryScope.ANY_TARGET
        return super().withdraw_answer()

    async def _after_steps(self, event: AttemptEvent) -> None:
        if isinstance(event, RelayedChunk):
            self._has_delivered_call |= any(isinstance(out, ToolCall) for out in event.outputs())
        await super()._after_steps(event)

    def forecast(self) -> Forecast:
        outline = self._request.outline
        output_tokens = likely_output_tokens(outline.sampling) * self._request.candidates
        return Forecast(
            input_tokens=self._input_tokens,
            output_tokens=output_tokens,
            # A whole answer shows nothing until it is done, and is billed though its caller leaves.
            unseen_output_tokens=0 if self._is_streamed else output_tokens,
            runs_on_when_cut=self.outlives_caller,
            may_search="search" in outline.web,
        )
