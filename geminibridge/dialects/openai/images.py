"""POST /v1/images/generations and /v1/images/edits."""

import math
import re
import time
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator
from quart import Response

from geminibridge.core.conversation import Conversation, Json, Media, Message, Picture, Text
from geminibridge.core.errors import ModelError
from geminibridge.core.tasks import in_thread_if_large
from geminibridge.core.trace import note_change
from geminibridge.dialects.gemini.spelling import WithGoogleOptions
from geminibridge.dialects.openai.shapes import blocked_by_filters, token_counts, whole_answers
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.endpoints import Context, Form, json_response
from geminibridge.dialects.shared.media import data_url, media_from

_SHAPES = ((1, 1), (2, 3), (3, 2), (3, 4), (4, 3), (4, 5), (5, 4), (9, 16), (16, 9), (21, 9))
_SIZES = {"4K": 7_000_000, "2K": 2_500_000}  # from this many pixels on


def picture_of_size(size: Any) -> Picture:
    """Converts a size to the nearest shape that Gemini draws."""
    if size in (None, "", "auto"):
        return Picture()
    sides = re.fullmatch(r"([1-9]\d{0,4})[x:]([1-9]\d{0,4})", str(size))
    if not sides:
        raise ValueError("must be auto, or as in 1024x1536")
    width, height = map(int, sides.groups())
    across, down = min(_SHAPES, key=lambda s: abs(math.log(s[0] / s[1] * height / width)))
    large = next((name for name, pixels in _SIZES.items() if width * height >= pixels), None)
    return Picture(f"{across}:{down}", large)


def _source(value: Any) -> Media:
    data = value.get("image_url") if isinstance(value, dict) else value
    if not isinstance(data, str):
        raise ValueError("must be a file, or hold image_url")
    return media_from(data, None, "image/png")


class _Generation(WithGoogleOptions, Form):
    model: str = ""
    prompt: Annotated[str, Field(min_length=1)]
    n: Annotated[int, Field(ge=1, le=10)] = 1
    size: Annotated[Picture, PlainValidator(picture_of_size)] = Picture()
    response_format: Literal["b64_json", "url"] = "b64_json"
    stream: Annotated[
        None, wire.refused("Leave it out", lambda value: value in (False, "false", "False"))
    ] = None
    background: Annotated[
        None, wire.refused("Gemini draws opaque pictures", lambda value: value != "transparent")
    ] = None

    def sources(self) -> list[Media]:
        return []


class _Edit(_Generation):
    image: Annotated[
        list[Annotated[Media, PlainValidator(_source)]],
        Field(min_length=1),
        BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    ] = wire.any_of("image", "images")
    mask: Annotated[None, wire.refused("Say in the prompt which part to change")] = None

    def sources(self) -> list[Media]:
        return self.image


async def generate(context: Context) -> Response:
    return await _draw(context, await context.read(_Generation.read, or_form=True))


async def edit(context: Context) -> Response:
    return await _draw(context, await context.read(_Edit.read, or_form=True))


async def _draw(context: Context, request: _Generation) -> Response:
    message = Message("user", (Text(request.prompt), *request.sources()))
    asked = Conversation(request.model, (message,), media_task=request.size)
    answers, usage = await whole_answers(context, [request.with_google_options(asked)] * request.n)
    if not (drawn := [answer for answer in answers if answer.media]):
        if answers[0].reason == "content_filter":
            raise blocked_by_filters()
        raise ModelError(
            f"The model drew nothing, and said: {answers[0].text[:500]!r} Reword the prompt.",
            cause="the model drew nothing",
        )
    if len(drawn) < len(answers):  # those are paid for
        note_change(f"Only {len(drawn)} of {len(answers)} pictures were drawn.")
    data: list[Json] = []
    for answer in drawn:
        for picture in answer.media:
            data.append({"b64_json": picture.base64})
            if request.response_format == "url":  # the bridge keeps no file to link to
                data[-1]["url"] = data_url(picture)
            if answer.text:
                data[-1]["revised_prompt"] = answer.text
    body: Json = {"created": int(time.time()), "data": data}
    if (kind := drawn[0].media[0].mime_type.removeprefix("image/")) in ("png", "jpeg", "webp"):
        body["output_format"] = kind
    details = {"text_tokens": usage.input, "image_tokens": 0}
    body["usage"] = token_counts(usage) | {"input_tokens_details": details}
    size = sum(len(each["b64_json"]) for each in data)
    return await in_thread_if_large(size, lambda: json_response(body))
