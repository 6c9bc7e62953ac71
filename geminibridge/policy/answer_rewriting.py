"""Rewrites the text of any answer on its way back, for a step's `on_answer`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from geminibridge.core.attempt_events import AttemptEvent, Emit, ProviderReturned, UsageCounted
from geminibridge.core.conversation import Media, ToolCall
from geminibridge.core.events import Citation, Sources, TextDelta, ThoughtDelta, TimedWords
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.rewriting import Rewrite, TextStream, TextStreams, rewrite_strings

_DELTAS = "deltas"  # the key of the one stream that text or thoughts are in


class AnswerRewriter:
    """An `Emit` that passes each text, thought and tool argument through a stream of its own."""

    def __init__(
        self,
        new_stream: Callable[[], TextStream],
        emit: Emit,
        rewrite_argument: Rewrite | None = None,
    ) -> None:
        self._streams = TextStreams(new_stream, rewrite_argument)
        self._text: list[str] = []  # as the model wrote it, which is what citations point into
        self._emit = emit
        self._open_kind: type[TextDelta | ThoughtDelta] = TextDelta
        self._rewrite_chunk: Callable[[Any], list[Any]] | None = None

    async def __call__(self, event: AttemptEvent) -> None:
        match event:
            case UsageCounted():  # it comes with every chunk, so it is spared the other tests
                await self._emit(event)
            case TextDelta() | ThoughtDelta():
                text = event.text
                if not isinstance(event, self._open_kind):
                    await self._flush()
                    self._open_kind = type(event)
                if isinstance(event, TextDelta):
                    self._text.append(text)
                rewritten = self._streams.feed(_DELTAS, text)
                await self._emit(event if rewritten == text else self._open_kind(rewritten))
            case TimedWords(words):
                rewrite = self._streams.rewrite
                words = tuple(replace(word, text=rewrite(word.text)) for word in words)
                await self._emit(replace(event, words=words))
            case ToolCall():
                await self._flush()
                arguments = rewrite_strings(event.arguments, self._streams.rewrite_argument)
                await self._emit(replace(event, arguments=arguments))
            case RelayedChunk():
                if self._rewrite_chunk is None:
                    self._rewrite_chunk = event.rewriter(self._streams)
                for chunk in self._rewrite_chunk(event):
                    await self._emit(chunk)
            case Sources():
                await self._flush()
                await self._emit(self._with_citations_moved(event))
            case Media() | ProviderReturned():
                await self._flush()
                await self._emit(event)
            case _:
                await self._emit(event)

    def _with_citations_moved(self, sources: Sources) -> Sources:
        text = "".join(self._text)
        rewrite = self._streams.rewrite
        if rewrite(text) == text:
            return sources
        citations = tuple(
            Citation(
                cited.source, len(rewrite(text[: cited.start])), len(rewrite(text[: cited.end]))
            )
            for cited in sources.citations
        )
        return replace(sources, citations=citations)

    async def _flush(self) -> None:
        """Passes on the text that is held back, since something else is to follow it."""
        if text := self._streams.flush(_DELTAS):
            await self._emit(self._open_kind(text))
