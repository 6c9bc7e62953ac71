"""Writes the choices of chat and of completions, as a whole answer or as a stream."""

import time
from collections.abc import AsyncIterator, Callable, Sequence

from quart import Response

from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Event, Finish, KeepAlive, Usage, new_id
from geminibridge.dialects.openai.errors import error_body
from geminibridge.dialects.openai.shapes import ChoicesRequest
from geminibridge.dialects.shared.endpoints import Events
from geminibridge.dialects.shared.replies import data_event, fold, json_response


class Envelope:
    """The fields around one answer's choices: its id, its finish reasons and its usage."""

    def __init__(
        self,
        id_prefix: str,
        kind: str,
        request: ChoicesRequest,
        openings: Sequence[Json],
        delta: Callable[[int, Event | KeepAlive], Json],
    ) -> None:
        """`openings` has each choice's first fields, and `delta` gives those for an event."""
        self._openings = openings
        self.renamed_reasons: dict[str, str] = {}
        self._delta = delta
        self._usage_apart = bool(request.stream_options and request.stream_options.include_usage)
        self._fields = {
            "id": new_id(id_prefix),
            "object": kind,
            "created": int(time.time()),
            "model": request.model,
        }

    async def whole(self, events: Events, shape: Callable[[Json], Json] = dict) -> Response:
        deltas, reasons, usage = [[opening] for opening in self._openings], {}, Usage()
        async for index, event in events:
            deltas[index].append(self._delta(index, event))
            if isinstance(event, Finish):
                reasons[index], usage = self._reason(event), usage + event.usage
        choices = [
            _choice(index, shape(fold(each)), reasons[index]) for index, each in enumerate(deltas)
        ]
        return json_response({**self._fields, "choices": choices, "usage": _usage(usage)})

    async def stream(
        self, events: Events, shape: Callable[[Json], Json] = dict
    ) -> AsyncIterator[bytes]:
        for index, opening in enumerate(self._openings):
            if opening:
                yield data_event({**self._fields, "choices": [_choice(index, shape(opening))]})
        usage, unfinished = Usage(), len(self._openings)
        try:
            async for index, event in events:
                reason, extra = None, {}
                if isinstance(event, Finish):
                    reason, usage = self._reason(event), usage + event.usage
                    unfinished -= 1
                    if not (unfinished or self._usage_apart):
                        extra = {"usage": _usage(usage)}
                choice = _choice(index, shape(self._delta(index, event)), reason)
                yield data_event({**self._fields, "choices": [choice], **extra})
        except BridgeError as error:
            yield data_event(error_body(error))  # and no [DONE], which would look like an ending
            return
        if self._usage_apart:
            yield data_event({**self._fields, "choices": [], "usage": _usage(usage)})
        yield b"data: [DONE]\n\n"

    def _reason(self, finish: Finish) -> str:
        return self.renamed_reasons.get(finish.reason, finish.reason)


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
