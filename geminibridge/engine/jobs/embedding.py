"""The job that embeds one batch of texts, in smaller ones if a quota or a fallback needs that."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from geminibridge.core.conversation import EmbeddingRequest
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import Embeddings, Usage
from geminibridge.core.provider import Vectors
from geminibridge.core.token_estimates import estimated_embedding_tokens
from geminibridge.engine.jobs.base import Deliver, Job, JobDone, MoreToSend
from geminibridge.engine.pricing import CostMeter, Forecast
from geminibridge.engine.queue import SlotKind
from geminibridge.policy.pipeline import Outbound, Pipeline


@dataclass
class EmbeddingProgress:
    """The batches that are paid for. A fallback with the same model goes on from them."""

    vectors: list[Sequence[float]] = field(default_factory=list)
    usage: Usage = field(default_factory=Usage)


class EmbeddingJob(Job):
    slot_kind = SlotKind.BULK

    def __init__(
        self, outbound: Outbound, pipeline: Pipeline, deliver: Deliver, progress: EmbeddingProgress
    ) -> None:
        super().__init__(outbound, pipeline, deliver)
        assert isinstance(outbound.request, EmbeddingRequest)
        self._request = outbound.request
        self._progress = progress
        self._batch_size = len(self._request.texts)

    @property
    def is_forecast_reliable(self) -> bool:
        return True

    def forecast(self) -> Forecast:
        return Forecast(input_tokens=estimated_embedding_tokens(self._next_batch()))

    def next_request(self) -> EmbeddingRequest:
        return replace(self._request, texts=self._next_batch())

    async def finish_attempt(self, result: object, meter: CostMeter) -> JobDone | MoreToSend:
        vectors = cast(Vectors, await self._finish_steps(result))
        progress = self._progress
        # Arrays take a quarter of the memory, and the garbage collector need not walk them.
        progress.vectors += [array("d", vector) async for vector in Pacer().over(vectors)]
        progress.usage += meter.record.usage or Usage()
        if len(progress.vectors) < len(self._request.texts):
            return MoreToSend()
        return JobDone(Embeddings(progress.vectors, progress.usage))

    def shrink(self) -> bool:
        size = len(self._next_batch())
        self._batch_size = max(size // 2, 1)
        return size > 1

    def _next_batch(self) -> tuple[str, ...]:
        provider_limit = self.outbound.target.upstream.provider.max_embedding_batch
        size = min(self._batch_size, provider_limit or self._batch_size)
        start = len(self._progress.vectors)
        return self._request.texts[start : start + size]
