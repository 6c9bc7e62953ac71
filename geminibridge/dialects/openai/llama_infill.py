"""POST /infill: inline completion as llama.cpp's server takes it."""

from collections.abc import AsyncIterator

from quart import Response

from geminibridge.core import infill
from geminibridge.core.conversation import Conversation, Gap, Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Finish, TextDelta
from geminibridge.dialects.openai.errors import error_body
from geminibridge.dialects.openai.shapes import ChoicesRequest
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context
from geminibridge.dialects.shared.replies import data_event, event_stream, fold, json_response


class _OtherFile(wire.Wire):
    filename: str = ""
    text: str = ""


class _InfillRequest(ChoicesRequest):
    model: wire.NameOrEmpty = ""
    input_prefix: str = ""
    input_suffix: str = ""
    input_extra: list[_OtherFile] = []
    prompt: str = ""  # the start of the line that the gap is in
    n_predict: wire.Integer = -1


async def create(context: Context) -> Response:
    request = await context.read(_InfillRequest.read)
    files = "\n".join(f"{each.filename}\n{each.text}" for each in request.input_extra)
    gap = Gap(request.input_prefix + request.prompt, request.input_suffix, files)
    if request.n_predict > 0:
        request.max_tokens = request.n_predict
    model = request.model or context.engine.router.default_model
    asked = infill.ask(Conversation(model, (), request.sampling()), gap)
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

    async def stream() -> AsyncIterator[bytes]:
        try:
            async for document in documents():
                yield data_event(document)
        except BridgeError as error:
            yield data_event(error_body(error))

    if request.stream:
        return event_stream(stream())
    return json_response(fold([document async for document in documents()]))
