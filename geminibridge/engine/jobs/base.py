"""What every kind of job has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import ClassVar

from geminibridge.core.attempt_events import (
    AttemptEvent,
    AttemptStarted,
    Emit,
    ProviderReturned,
    discard,
)
from geminibridge.core.records import AttemptRecord
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.requests import Request
from geminibridge.core.token_estimates import estimated_tokens
from geminibridge.engine.pricing import CostMeter, Forecast
from geminibridge.engine.queue import SlotKind
from geminibridge.policy.answer_size import AnswerSize
from geminibridge.policy.pipeline import Outbound, Pipeline

Deliver = Callable[[object], None]  # sends an event to the caller


class RetryScope(Enum):
    """Where another attempt may go after a failure."""

    ANY_TARGET = auto()
    SAME_TARGET = auto()  # an earlier attempt left the answer unfinished there
    # Something cannot be taken back: delivered output, text added to a long answer, or an upload.
    NOWHERE = auto()


@dataclass(frozen=True)
class JobDone:
    result: object


@dataclass(frozen=True)
class MoreToSend:
    """The attempt went well, and the job needs another for the rest."""


class Job(ABC):
    """Gives each attempt its request, and takes the attempt's events through the pipeline.

    For each attempt, the engine calls `start_attempt` and `next_request`, then `on_event` for what
    the provider emits, and then `finish_attempt` unless the attempt has failed.
    """

    is_billed: ClassVar[bool] = True

    def __init__(self, outbound: Outbound, pipeline: Pipeline, deliver: Deliver) -> None:
        self.outbound = outbound
        self.pipeline = pipeline
        self.retry_scope = RetryScope.ANY_TARGET
        self.required_key = outbound.required_key
        # What earlier attempts have met. It outlasts a wait for the upstream.
        self.refused_fields: frozenset[str] = frozenset()
        self.has_met_stale_connection = False
        self._deliver = deliver
        self._through_steps: Emit = discard
        self._size = AnswerSize()
        self._result: object = None

    @property
    def slot_kind(self) -> SlotKind:
        return SlotKind.FLEX if self.outbound.outline.tier == "flex" else SlotKind.INTERACTIVE

    @property
    def outlives_caller(self) -> bool:
        """Says whether an attempt runs to its end even if the caller leaves."""
        return False

    @property
    def is_forecast_reliable(self) -> bool:
        """Says whether the forecast of the input can be trusted."""
        return self.outbound.outline.has_estimable_tokens and not self.outbound.stored_tokens

    def forecast(self) -> Forecast:
        """Returns what the next attempt is likely to use."""
        return Forecast(input_tokens=self._input_tokens)

    async def start_attempt(self, record: AttemptRecord) -> None:
        if self.retry_scope is RetryScope.ANY_TARGET:
            self._start_over(record)
        await self._through_steps(AttemptStarted(record))

    def next_request(self) -> Request:
        return self.outbound.request

    async def on_event(self, event: AttemptEvent) -> None:
        """Takes an event from the provider. It may raise, to end the attempt."""
        if isinstance(event, RelayedChunk):
            self._size.add(event)
        await self._through_steps(event)

    @abstractmethod
    async def finish_attempt(self, result: object, meter: CostMeter) -> JobDone | MoreToSend:
        """Takes what the provider returned."""

    async def partial_result(self) -> JobDone | None:
        """Returns what earlier attempts have paid for, if that is of use after a failure."""
        return None

    def empty_result(self) -> JobDone | None:
        """Returns what stands for this choice among others, if a cap keeps it from being sent."""
        return None

    def withdraw_answer(self) -> bool:
        """Prepares for another answer in place of one whose calls were withheld, if it can."""
        return self.retry_scope is not RetryScope.NOWHERE

    def shrink(self) -> bool:
        """Makes the next attempt's input smaller, and says whether it could."""
        return False

    def close(self) -> None:
        """Lets go of the steps. They refer back to the job, which would keep it in memory."""
        self._through_steps = discard

    @cached_property
    def _input_tokens(self) -> int:
        return estimated_tokens(self.outbound.outline) + self.outbound.stored_tokens

    def _start_over(self, record: AttemptRecord) -> None:
        """Forgets what a failed attempt has left of its answer."""
        self._size = AnswerSize()
        self._through_steps = self.pipeline.receiver(self.outbound, self._after_steps)

    async def _after_steps(self, event: AttemptEvent) -> None:
        """Takes an event that has passed the pipeline."""
        if isinstance(event, RelayedChunk):
            self.retry_scope = RetryScope.NOWHERE
            self._deliver(event)
        elif isinstance(event, ProviderReturned):
            self._result = event.result

    async def _finish_steps(self, result: object) -> object:
        """Passes the provider's result through the pipeline, and returns what comes out."""
        await self._through_steps(ProviderReturned(result))
        return self._result
