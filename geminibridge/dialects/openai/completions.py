"""POST /v1/completions."""

from typing import Annotated

from pydantic import Field

from geminibridge.core import infill
from geminibridge.core.conversation import Conversation, Json, Message, Text
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.events import Event, KeepAlive, TextDelta
from geminibridge.dialects import wire
from geminibridge.dialects.base import Call, Reply, event_stream
from geminibridge.dialects.openai.shapes import ChoicesRequest, Envelope


class CompletionRequest(ChoicesRequest):
    prompt: Annotated[wire.OneOrMany[str], Field(min_length=1)]
    suffix: str | None = None
    echo: bool = False
    logprobs: Annotated[None, wire.refused("Leave it out")] = None
    best_of: Annotated[None, wire.refused("Use n", lambda count: count == 1)] = None

    def prompts(self) -> list[str]:
        """One for each choice."""
        if len(self.prompt) * self.n > wire.MOST_CHOICES:
            raise InvalidRequest(
                f"prompt and n make over {wire.MOST_CHOICES} choices. Send fewer at once.",
                param="n",
            )
        return [prompt for prompt in self.prompt for _ in range(self.n)]

    def conversations(self) -> list[Conversation]:
        if self.suffix is not None:  # at the end of a file it is empty, and still means infill
            base = Conversation(self.model, (), self.sampling())
            return [infill.ask(base, prompt, self.suffix) for prompt in self.prompts()]
        if not all(self.prompt):
            raise InvalidRequest("prompt must not be empty.", param="prompt")
        return [
            Conversation(self.model, (Message("user", (Text(prompt),)),), self.sampling())
            for prompt in self.prompts()
        ]


async def create(call: Call) -> Reply:
    request = await call.read(CompletionRequest.read)
    run = await call.generate(request.conversations(), streamed=request.stream)
    echoes = request.prompts() if request.echo else []
    envelope = Envelope("cmpl-", "text_completion", request)
    if request.stream:
        return event_stream(envelope.stream(run, ({"text": echo} for echo in echoes), _text))
    return envelope.whole(
        await run.answers(),
        lambda index, answer: {"text": (echoes[index] if echoes else "") + answer.text},
    )


def _text(_: int, event: Event | KeepAlive) -> Json:
    return {"text": event.text if isinstance(event, TextDelta) else ""}
