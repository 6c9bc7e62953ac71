"""What a generation asks for. A job makes one attempt; `Generation` decides whether another."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

from geminibridge.core.affinity import KeyAffinity
from geminibridge.core.answer_size import AnswerSize
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import (
    Conversation,
    EmbeddingRequest,
    Media,
    estimated_embedding_tokens,
    estimated_tokens,
)
from geminibridge.core.events import (
    Embeddings,
    Finish,
    FinishReason,
    Output,
    ThoughtDelta,
    Usage,
    is_blank,
)
from geminibridge.core.keys import Key
from geminibridge.core.native import NativeReply, NativeRequest
from geminibridge.core.output import Complete, OutputFilter, TokenCap
from geminibridge.core.provider import Emit, EmitNative, Provider
from geminibridge.core.records import Attempt
from geminibridge.core.tasks import Pacer
from geminibridge.core.trace import current_capture, note_change

Result = TypeVar("Result", covariant=True)

SMALL_CAP = 1024
THINKING_ROOM = 4096
_USUAL_OUTPUT = 1000


class Job(ABC, Generic[Result]):
    """The work that each attempt repeats.

    Once `is_committed`, part of an answer has reached the caller, so no other attempt may. Once
    `is_begun`, an attempt has left the answer unfinished, so only the same target can go on.
    """

    is_committed = is_begun = is_streamed = may_search = False
    is_bulk = False  # it gets only the share of slots that embeddings have
    usual_output = 0  # tokens to book an attempt at
    preferred_key: Key | None = None
    only_key: Key | None = None  # the one that made something which the request names

    @abstractmethod
    async def run(
        self, provider: Provider, attempt: Attempt, on_output: Callable[[], None]
    ) -> Result | None:
        """Makes one attempt, and calls `on_output` whenever the model shows that it is working.

        It returns None if that went well, and the job needs another attempt for the rest.
        """

    def unfinished_result(self) -> Result | None:
        """Returns what earlier attempts have paid for, if that is of use after a failure."""
        return None

    @abstractmethod
    def estimate_input(self) -> int:
        """Estimates the current attempt's input in tokens, while its counts are unknown."""


class ChatJob(Job[Finish]):
    """Asks for an answer.

    A stream's content is delivered as it comes; a whole answer's, once the attempt succeeds.
    """

    def __init__(
        self,
        conversation: Conversation,
        deliver: Emit,
        affinity: KeyAffinity,
        stored_tokens: int,
        *,
        streamed: bool,
    ) -> None:
        self._affinity = affinity
        self.preferred_key, self.only_key = affinity.preferred, affinity.required
        self._conversation = conversation
        if capture := current_capture():
            capture.conversation = capture.conversation or conversation
        self.may_search = "search" in conversation.web
        self.usual_output = min(conversation.sampling.max_tokens or _USUAL_OUTPUT, _USUAL_OUTPUT)
        self._deliver = deliver
        self.is_streamed = streamed
        self._stored_tokens = stored_tokens  # of the files and caches that it names
        self._output: OutputFilter
        self._size: AnswerSize
        self._held: list[Output] = []
        self._continuation: object = None
        self._earlier = Usage()  # of the attempts that a long answer has taken so far

    async def run(
        self, provider: Provider, attempt: Attempt, on_output: Callable[[], None]
    ) -> Finish | None:
        asked, visible_cap = fit_to_model(self._conversation, attempt.facts)
        capture = current_capture()
        if self.is_begun:
            asked = asked.with_options(self._continuation)
        else:
            cap = TokenCap(visible_cap, lambda: attempt.usage) if visible_cap else None
            self._held.clear()
            self._output, self._size = OutputFilter(asked, self._held.append, cap), AnswerSize()

        def emit(content: Output) -> None:
            self._size.add(content)
            if not is_blank(content):
                on_output()
                attempt.likely_output += _tokens_in(content)
                if capture:
                    capture.add_output(attempt, content)
                self.is_committed |= self.is_begun and not isinstance(content, ThoughtDelta)
                self._output.add(content)
                if self.is_streamed:
                    self._deliver_held()

        try:
            reason = await provider.generate(asked, attempt, emit)
        except Complete as early:
            reason, attempt.was_cut = early.reason, True
            at = "a stop sequence" if reason == "stop" else "the caller's output cap"
            note_change(f"The bridge ended the answer at {at}.")
        if attempt.continuation is None:
            finish = self._finish(reason, attempt.usage or Usage())
            self._affinity.remember(attempt.key)
            return finish
        self._continuation, attempt.continuation = attempt.continuation, None
        self._earlier += attempt.usage or Usage()
        self.is_begun, self.is_committed, self.only_key = True, False, attempt.key
        return None

    def unfinished_result(self) -> Finish | None:
        return self._finish("length", Usage()) if self.is_begun else None

    def _finish(self, reason: FinishReason, usage: Usage) -> Finish:
        reason = self._output.close(reason)
        self._deliver_held()
        return Finish(reason, self._earlier + usage, self._output.stop_sequence)

    def estimate_input(self) -> int:
        return estimated_tokens(self._conversation) + self._stored_tokens + self._earlier.output

    def _deliver_held(self) -> None:
        for content in self._held:
            # Thoughts are not the answer: another attempt's may follow them.
            self.is_committed |= not isinstance(content, ThoughtDelta)
            self._deliver(content)
        self._held.clear()


def _tokens_in(content: Output) -> int:
    if isinstance(content, Media):
        return content.estimated_tokens if content.feature == "audio" else 0
    return round(len(getattr(content, "text", "")) / 4)


def fit_to_model(asked: Conversation, facts: ModelFacts) -> tuple[Conversation, int | None]:
    """Returns what to send to this model, and the cap that the bridge must apply itself.

    Upstreams count thinking against the cap, so a title's or a completion's would go to that alone.
    """
    sampling, visible_cap = asked.sampling, None
    if asked.effort not in (None, "none") and not facts.thinking:
        note_change("The effort was left out, because the model has no setting for it.")
    cap = sampling.max_tokens
    is_small = cap is not None and cap < SMALL_CAP and not sampling.cap_includes_reasoning
    if cap and is_small and facts.thinking and asked.effort in (None, "none"):
        if asked.effort is None:
            note_change("The least thinking was asked for, because the output cap is small.")
        asked = replace(asked, effort="none")
        if facts.thinking_for("none") not in (0, "none"):
            visible_cap, cap = cap, cap + THINKING_ROOM
    if (cap := facts.output_cap(cap, partial(estimated_tokens, asked))) != sampling.max_tokens:
        why = "to leave room for thinking" if visible_cap else "which is the model's limit"
        note_change(f"The output cap of {sampling.max_tokens or 'none'} was sent as {cap}, {why}.")
        asked = replace(asked, sampling=replace(sampling, max_tokens=cap))
    return asked, visible_cap


class RelayJob(ChatJob):
    """Relays a request to the `native` providers. Any other is asked for its translation."""

    def __init__(
        self,
        request: NativeRequest,
        native: Container[str],
        translation: Conversation,
        deliver: Callable[[Output | NativeReply], None],
        affinity: KeyAffinity,
        stored_tokens: int,
        *,
        streamed: bool,
    ) -> None:
        super().__init__(translation, deliver, affinity, stored_tokens, streamed=streamed)
        self._request = request
        self._native = native
        self.is_bulk = request.is_embedding
        self.usual_output *= 0 if request.is_embedding else request.answers
        self._deliver_native: EmitNative = deliver

    async def run(
        self, provider: Provider, attempt: Attempt, on_output: Callable[[], None]
    ) -> Finish | None:
        if attempt.provider not in self._native:
            return await super().run(provider, attempt, on_output)
        # A whole answer shows nothing until it is done, and is billed though its caller leaves.
        attempt.likely_output = 0 if self.is_streamed else self.usual_output
        size = AnswerSize()

        def emit(reply: NativeReply) -> None:
            size.add(reply)
            if not self.is_committed:
                self.is_committed, attempt.likely_output = True, 0
            if reply.likely_tokens:
                on_output()
                attempt.likely_output += reply.likely_tokens
            self._deliver_native(reply)

        await provider.relay(self._request, attempt, emit)
        self._affinity.remember(attempt.key)
        return Finish("stop", attempt.usage or Usage())


class EmbeddingJob(Job[Embeddings]):
    """Embeds one batch in each attempt, so that a failure costs only that batch."""

    is_bulk = True

    def __init__(self, request: EmbeddingRequest) -> None:
        self._request = request
        self._batch = request.texts
        self._vectors: list[Sequence[float]] = []
        self._usage = Usage()

    async def run(
        self, provider: Provider, attempt: Attempt, on_output: Callable[[], None]
    ) -> Embeddings | None:
        texts = self._request.texts
        self._batch = texts[len(self._vectors) :][: provider.max_embedding_batch]
        vectors = await provider.embed(replace(self._request, texts=self._batch), attempt)
        # Arrays take a quarter of the memory, and the garbage collector need not walk them.
        self._vectors += [array("d", vector) async for vector in Pacer().over(vectors)]
        self._usage += attempt.usage or Usage()
        return Embeddings(self._vectors, self._usage) if len(self._vectors) == len(texts) else None

    def estimate_input(self) -> int:
        return estimated_embedding_tokens(self._batch)
