"""POST /v1/completions."""

from dataclasses import replace
from typing import Annotated, assert_never

from pydantic import Field
from quart import Response

from geminibridge.core import infill
from geminibridge.core.conversation import Conversation, Json, Media, Message, Text, ToolCall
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
from geminibridge.dialects.openai.envelope import Envelope
from geminibridge.dialects.openai.shapes import ChoicesRequest
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.media import no_place_for_a_picture
from geminibridge.dialects.shared.replies import event_stream
from geminibridge.dialects.shared.suggestions import suggestions_field


class CompletionRequest(ChoicesRequest):
    model: wire.NameOrEmpty = ""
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
        base = Conversation(self.model, (), self.sampling())
        if gap := infill.gap_in(prompt, self.suffix):
            return self.with_google_options(infill.ask(base, gap))
        if not prompt:
            raise InvalidRequest("prompt must not be empty.", param="prompt")
        return self.with_google_options(replace(base, messages=(Message("user", (Text(prompt),)),)))


async def create(context: Context) -> Response:
    request = await context.read(CompletionRequest.read)
    request.model = request.model or context.engine.router.default_model
    choices = [*map(request.conversation, request.prompts())]
    if not all(each.infill for each in choices):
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
