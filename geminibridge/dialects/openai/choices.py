"""What chat and text completions share: both answer with a list of choices."""

import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

from quart import Response

from geminibridge.core.conversation import Conversation, Json, Sampling
from geminibridge.core.errors import BridgeError
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import Event, Finish, KeepAlive, Usage, new_id
from geminibridge.core.trace import note_change
from geminibridge.dialects.openai.errors import error_event
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.context import Answer
from geminibridge.dialects.shared.google_options import WithGoogleOptions
from geminibridge.dialects.shared.responses import (
    data_event,
    event_stream,
    fold_deltas,
    json_response,
    long_json_response,
)
from geminibridge.dialects.shared.sampling import SamplingFields

_LONG_ECHO_CHARS = 1024 * 1024


class StreamOptions(wire.Wire):
    include_usage: bool = False


class ChoicesRequest(WithGoogleOptions, SamplingFields):
    """The fields of both chat and completions, which answer with a list of choices."""

    model: wire.Name
    stream: bool = False
    stream_options: StreamOptions | None = None
    n: wire.Choices = 1
    max_tokens: wire.MaxTokens = None
    max_completion_tokens: wire.MaxTokens = wire.any_of(
        "max_completion_tokens", "max_output_tokens", default=None
    )
    n_predict: wire.Integer = -1  # llama.cpp's name for the cap
    stop: wire.Stops = wire.any_of("stop", "stop_sequences", default=[])

    def sampling(self) -> Sampling:
        if self.n_predict >= 0:
            return self.sampling_with(max_tokens=self.n_predict)
        if self.max_completion_tokens:
            return self.sampling_with(
                max_tokens=self.max_completion_tokens, cap_includes_reasoning=True
            )
        return self.sampling_with(max_tokens=self.max_tokens)

    def choices_of(self, conversation: Conversation) -> list[Conversation]:
        """Returns a conversation for each of `n`. They all share one tuple of messages."""
        seed = conversation.sampling.seed
        if seed is None or self.n == 1:
            return [conversation] * self.n
        # With one seed, all would be the same answer.
        note_change("Each choice after the first was sent with the next seed.")
        return [
            replace(conversation, sampling=replace(conversation.sampling, seed=seed + index))
            for index in range(self.n)
        ]


class ChoicesWriter(ABC):
    """Writes the answer around the choices: its id, their finish reasons and the usage.

    A subclass says which fields an event adds to its choice. A whole answer joins those fields.
    """

    def __init__(
        self, id_prefix: str, object_type: str, request: ChoicesRequest, openings: Sequence[Json]
    ) -> None:
        """`openings` has the fields that each choice begins with."""
        self._openings = openings
        self._is_streamed = request.stream
        options = request.stream_options or StreamOptions()
        self._has_usage_chunk = options.include_usage
        self._common_fields = {
            "id": new_id(id_prefix),
            "object": object_type,
            "created": int(time.time()),
            "model": request.model,
        }

    @abstractmethod
    def delta(self, choice: int, event: Event | KeepAlive) -> Json:
        """Returns the fields that an event adds to its choice."""

    def streamed_choice(self, delta: Json) -> Json:
        """Lays out a delta as a choice in a stream's chunk."""
        return delta

    def whole_choice(self, joined_deltas: Json) -> Json:
        """Lays out all of a choice's deltas, joined, as a choice in a whole answer."""
        return joined_deltas

    def finish_reason(self, finish: Finish) -> str:
        return finish.reason

    async def respond(self, events: Answer) -> Response:
        if self._is_streamed:
            return event_stream(self._stream(events))
        return await self._whole(events)

    async def _whole(self, events: Answer) -> Response:
        deltas = [[opening] for opening in self._openings]
        reasons: dict[int, str] = {}
        usage = Usage()
        async for index, event in events:
            deltas[index].append(self.delta(index, event))
            if isinstance(event, Finish):
                reasons[index] = self.finish_reason(event)
                usage += event.usage
        choices = (
            _choice(index, self.whole_choice(fold_deltas(choice_deltas)), reasons[index])
            for index, choice_deltas in enumerate(deltas)
        )
        # Each choice may echo the whole prompt, which is too much to encode in one step.
        echoed_chars = sum(len(opening.get("text", "")) for opening in self._openings)
        if echoed_chars > _LONG_ECHO_CHARS:
            return await long_json_response(
                "choices", choices, **self._common_fields, usage=_usage(usage)
            )
        return json_response(
            {**self._common_fields, "choices": list(choices), "usage": _usage(usage)}
        )

    async def _stream(self, events: Answer) -> AsyncIterator[bytes]:
        async for index, opening in Pacer(2).over(enumerate(self._openings)):
            if opening:
                yield self._chunk([_choice(index, self.streamed_choice(opening))])
        usage = Usage()
        unfinished = len(self._openings)
        try:
            async for index, event in events:
                reason = None
                if isinstance(event, Finish):
                    reason = self.finish_reason(event)
                    usage += event.usage
                    unfinished -= 1
                choice = _choice(index, self.streamed_choice(self.delta(index, event)), reason)
                is_last = reason is not None and unfinished == 0
                if is_last and not self._has_usage_chunk:
                    yield self._chunk([choice], usage=_usage(usage))
                else:
                    yield self._chunk([choice])
        except BridgeError as error:
            yield data_event(error_event(error))  # and no [DONE], which would look like an ending
            return
        if self._has_usage_chunk:
            yield self._chunk([], usage=_usage(usage))
        yield b"data: [DONE]\n\n"

    def _chunk(self, choices: list[Json], **fields: Json) -> bytes:
        return data_event({**self._common_fields, "choices": choices, **fields})


def _choice(index: int, fields: Json, reason: str | None = None) -> Json:
    return {"index": index, **fields, "logprobs": None, "finish_reason": reason}


def _usage(usage: Usage) -> Json:
    return {
        "prompt_tokens": usage.input,
        "completion_tokens": usage.output,
        "total_tokens": usage.total,
        "prompt_tokens_details": {"cached_tokens": usage.cached},
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning},
    }
