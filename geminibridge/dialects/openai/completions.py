"""Text completions: OpenAI's /v1/completions, and llama.cpp's /infill and /completion."""

from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Annotated, assert_never

from pydantic import Field
from quart import Response

from geminibridge.core import infill
from geminibridge.core.conversation import Conversation, Gap, Json, Media, Message, Text, ToolCall
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.events import (
    Event,
    Finish,
    KeepAlive,
    Sources,
    TextDelta,
    ThoughtDelta,
    TimedWords,
)
from geminibridge.dialects.openai.shapes import ChoicesRequest, Envelope, error_body
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import (
    Context,
    data_event,
    encoded,
    event_stream,
    fold,
    json_response,
    suggestions_field,
)
from geminibridge.dialects.shared.media import no_place_for_a_picture


class _PromptRequest(ChoicesRequest):
    model: wire.NameOrEmpty = ""
    n_predict: wire.Integer = -1  # llama.cpp's name for the cap

    def about(self, prompt: str, gap: Gap | None) -> Conversation:
        if self.n_predict > 0:
            self.max_tokens = self.n_predict
        base = Conversation(self.model, (), self.sampling())
        if gap:
            return self.with_google_options(infill.ask(base, gap))
        if not prompt:
            raise InvalidRequest("prompt must not be empty.", param="prompt")
        return self.with_google_options(replace(base, messages=(Message("user", (Text(prompt),)),)))


class CompletionRequest(_PromptRequest):
    prompt: Annotated[wire.OneOrMany[str], Field(min_length=1)]
    suffix: str | None = None
    echo: bool = False
    logprobs: Annotated[None, wire.refused("Leave it out")] = None
    best_of: Annotated[None, wire.refused("Use n", lambda count: count == 1)] = None

    def prompts(self) -> list[str]:
        """Returns the prompt of each choice."""
        if len(self.prompt) * self.n > wire.MAX_CHOICES:
            raise InvalidRequest(
                f"prompt and n make over {wire.MAX_CHOICES} choices. Send fewer at once.",
                param="n",
            )
        return [prompt for prompt in self.prompt for _ in range(self.n)]

    def conversation(self, prompt: str) -> Conversation:
        return self.about(prompt, infill.gap_in(prompt, self.suffix))


async def create(context: Context) -> Response:
    return await answer(context, await context.read(CompletionRequest.read), is_counted=False)


async def answer(context: Context, request: CompletionRequest, *, is_counted: bool) -> Response:
    request.model = request.model or context.engine.router.default_model
    choices = [*map(request.conversation, request.prompts())]
    if not (is_counted or all(each.infill for each in choices)):
        context.count_as_chat()
    events = await context.generate(choices, streamed=request.stream)
    openings = [{"text": prompt} if request.echo else {} for prompt in request.prompts()]
    envelope = Envelope("cmpl-", "text_completion", request, openings, _text)
    return event_stream(envelope.stream(events)) if request.stream else await envelope.whole(events)


def _text(_: int, event: Event | KeepAlive) -> Json:
    match event:
        case TextDelta(text):
            return {"text": text}
        case Media():
            raise no_place_for_a_picture()
        case Sources():
            return {"text": "", **suggestions_field(event)}
        case ThoughtDelta() | ToolCall() | TimedWords() | Finish() | KeepAlive():
            return {"text": ""}
        case _:
            assert_never(event)


class _OtherFile(wire.Wire):
    filename: str = ""
    text: str = ""


class _LlamaRequest(_PromptRequest):
    input_prefix: str | None = None
    input_suffix: str | None = None
    input_extra: list[_OtherFile] = []
    prompt: str = ""  # beside those, the start of the line that the gap is in

    def conversation(self) -> Conversation:
        if self.input_prefix is None and self.input_suffix is None:
            return self.about(self.prompt, infill.gap_in(self.prompt, None))
        files = "\n".join(f"{each.filename}\n{each.text}" for each in self.input_extra)
        gap = Gap((self.input_prefix or "") + self.prompt, self.input_suffix or "", files)
        return self.about(self.prompt, gap)


async def for_llama(context: Context) -> Response:
    request = await context.read(_LlamaRequest.read)
    model = request.model = request.model or context.engine.router.default_model
    if not (asked := request.conversation()).infill:
        context.count_as_chat()
    if request.n_predict == 0:
        events = context.no_answer(asked, "length")
    else:
        events = await context.generate([asked], streamed=request.stream)

    async def documents() -> AsyncIterator[Json]:
        async for _, event in events:
            if isinstance(event, TextDelta):
                yield {"content": event.text, "stop": False}
            elif isinstance(event, Finish):
                yield {
                    "content": "",
                    "stop": True,
                    "stop_type": "limit" if event.reason == "length" else "eos",
                    "model": model,
                    "tokens_evaluated": event.usage.input,
                    "tokens_predicted": event.usage.output,
                }

    if request.stream:
        return event_stream(encoded(documents(), data_event, error_body))
    return json_response(fold([document async for document in documents()]))
