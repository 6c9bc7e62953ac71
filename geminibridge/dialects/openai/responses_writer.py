"""Builds a response from events, and streams each step as the Responses API does."""

import json
import math
import time
from bisect import bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import assert_never

from geminibridge.core.conversation import Json, Media, ToolCall
from geminibridge.core.errors import BridgeError, ContextTooLong
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import (
    Finish,
    KeepAlive,
    Sources,
    TextDelta,
    ThoughtDelta,
    TimedWords,
    Usage,
    new_id,
)
from geminibridge.dialects.openai.errors import error_body
from geminibridge.dialects.openai.shapes import token_counts, url_citation
from geminibridge.dialects.parsing.openai_tools import CLIENT_TOOLS
from geminibridge.dialects.shared.context import Answer
from geminibridge.dialects.shared.responses import suggestions_field
from geminibridge.dialects.shared.tools import DeclaredTool

_INCOMPLETE_REASONS = {"length": "max_output_tokens", "content_filter": "content_filter"}
_NUMBER_DIGITS = 4
_QUIET_SECONDS = 5  # hidden thoughts cause a heartbeat no more often than this


def response_id_of(item_id: str) -> str:
    """Returns the id of an item's response. An item's id is that id with a number added."""
    return "resp_" + item_id.partition("_")[2][:-_NUMBER_DIGITS]


class ResponseWriter:
    """Builds a response, and yields an event for each step.

    The events share the response's objects, so encode each at once.
    """

    def __init__(
        self,
        declared: Mapping[str, DeclaredTool],
        settings: Json,
        on_finish: Callable[[Json], Awaitable[None]],
        shows_thoughts: bool,
    ) -> None:
        """`on_finish` gets the complete response before the last event, and may change it."""
        self._on_finish = on_finish
        self._declared = declared
        self._shows_thoughts = shows_thoughts
        self._output: list[Json] = []
        self._open_part: Json | None = None
        self._pieces: list[str] = []  # of the open part's text
        self._last_step_time = time.monotonic()
        self.response: Json = {
            "id": new_id("resp_"),
            "object": "response",
            "created_at": int(time.time()),
            "status": "in_progress",
            "output": self._output,
            "error": None,
            "incomplete_details": None,
            "usage": _usage(Usage()),  # the published schema allows no null
            "completed_at": None,
            **settings,
        }

    async def write(self, events: Answer) -> AsyncIterator[Json]:
        yield self._status_event("created")
        yield self._status_event("in_progress")
        async for _, event in events:
            match event:
                case TextDelta(text):
                    steps = self._add_text(text)
                case ThoughtDelta(text) if self._shows_thoughts:
                    steps = self._add_thought(text)
                case ToolCall():
                    steps = self._add_call(event)
                case Media():
                    steps = self._add_picture(event)
                case Sources():
                    steps = self._add_sources(event)
                case Finish():
                    steps = self._finish(event)
                case KeepAlive():
                    steps = self._heartbeat()
                case ThoughtDelta() | TimedWords():
                    is_due = time.monotonic() - self._last_step_time >= _QUIET_SECONDS
                    steps = self._heartbeat() if is_due else iter(())
                case _:
                    assert_never(event)
            async for step in Pacer().over(steps):
                self._last_step_time = time.monotonic()
                yield step
            if isinstance(event, Finish):
                await self._on_finish(self.response)
                yield self._status_event(self.response["status"])

    def failure(self, error: BridgeError) -> Iterator[Json]:
        """Marks the response as failed, and yields the events that end its stream."""
        self._flush_text()
        code = _failure_code(error)
        message = error.message
        if code == "rate_limit_exceeded" and error.retry_after:
            # It is too late for a Retry-After header, so clients look for OpenAI's sentence.
            message += f" Try again in {math.ceil(error.retry_after)}s."
        self.response |= {
            "status": "failed",
            "store": False,
            "error": {"code": code, "message": message},
        }
        yield self._status_event("failed")  # what Codex reads
        # The SDKs raise only for an event with an `error` field.
        body = error_body(error)
        yield {**body["error"], **body, "type": "error"}

    def _heartbeat(self) -> Iterator[Json]:
        """Yields a small event that changes nothing. Codex's idle timer ignores a comment."""
        if self._open_part is None:
            brief: Json = {**self.response, "tools": [], "instructions": None}
            yield {"type": "response.in_progress", "response": brief}
        elif self._open_part["type"] == "output_text":
            yield from self._add_text("")
        else:
            yield from self._add_thought("")

    def _flush_text(self) -> None:
        """Gives the open part its text. Adding each piece would copy all that came before."""
        if self._open_part:
            self._open_part["text"] += "".join(self._pieces)
            self._pieces.clear()

    def _add_text(self, text: str) -> Iterator[Json]:
        if not (self._open_part and self._open_part["type"] == "output_text"):
            yield from self._start_item("msg_", type="message", role="assistant", content=[])
            self._open_part = {"type": "output_text", "text": "", "annotations": [], "logprobs": []}
            self._output[-1]["content"].append(self._open_part)
            yield self._item_event("content_part.added", content_index=0, part=self._open_part)
        self._pieces.append(text)
        yield self._item_event("output_text.delta", content_index=0, delta=text, logprobs=[])

    def _add_thought(self, text: str) -> Iterator[Json]:
        if not (self._open_part and self._open_part["type"] == "summary_text"):
            yield from self._start_item("rs_", type="reasoning", summary=[])
            self._open_part = {"type": "summary_text", "text": ""}
            self._output[-1]["summary"].append(self._open_part)
            yield self._item_event(
                "reasoning_summary_part.added", summary_index=0, part=self._open_part
            )
        self._pieces.append(text)
        yield self._item_event("reasoning_summary_text.delta", summary_index=0, delta=text)

    def _add_call(self, call: ToolCall) -> Iterator[Json]:
        """Adds a call, in the form that its tool was declared in."""
        declared = self._declared.get(call.name)
        form = declared.form if declared else "function"
        if form in CLIENT_TOOLS:
            tool = CLIENT_TOOLS[form]
            item_type = f"{tool.function_name}_call"
            call_fields = tool.call_fields(call.arguments)
            yield from self._start_item("fc_", type=item_type, call_id=call.id, **call_fields)
            yield from self._end_item("completed")
            return

        fields: Json = {"call_id": call.id, "name": declared.name if declared else call.name}
        if declared and declared.namespace:
            fields["namespace"] = declared.namespace
        if form == "custom":
            item_type = "custom_tool_call"
            field = "input"
            value = str(call.arguments.get("input", ""))
        else:
            item_type = "function_call"
            field = "arguments"
            value = json.dumps(call.arguments, ensure_ascii=False)
        yield from self._start_item("fc_", type=item_type, **fields, **{field: ""})
        self._output[-1][field] = value
        yield self._item_event(f"{item_type}_{field}.delta", delta=value)
        yield self._item_event(f"{item_type}_{field}.done", name=fields["name"], **{field: value})
        yield from self._end_item("completed")

    def _add_picture(self, picture: Media) -> Iterator[Json]:
        yield from self._start_item("ig_", type="image_generation_call", result=None)
        image_format = picture.mime_type.removeprefix("image/")
        self._output[-1] |= {"result": picture.base64, "output_format": image_format}
        yield self._item_event("image_generation_call.completed")
        yield from self._end_item("completed")

    def _add_sources(self, sources: Sources) -> Iterator[Json]:
        self._flush_text()
        parts = [item["content"][0] for item in self._output if item["type"] == "message"]
        # A citation counts from the start of the whole answer.
        starts = [0, *accumulate(len(part["text"]) for part in parts)]
        for citation in sources.all_cited:
            index = bisect_right(starts, citation.start) - 1
            if index >= len(parts):
                continue
            offset = starts[index]
            in_part = replace(citation, start=citation.start - offset, end=citation.end - offset)
            annotation = {"type": "url_citation", **url_citation(in_part)}
            yield from self._annotate(parts[index], annotation)
        action = {
            "type": "search",
            "query": "; ".join(sources.queries),
            "queries": list(sources.queries),
            "sources": [{"type": "url", "url": source.url} for source in sources.sources],
        }
        yield from self._start_item(
            "ws_", type="web_search_call", action=action, **suggestions_field(sources)
        )
        yield self._item_event("web_search_call.completed")
        yield from self._end_item("completed")

    def _annotate(self, part: Json, annotation: Json) -> Iterator[Json]:
        place = {"content_index": 0, "annotation_index": len(part["annotations"])}
        part["annotations"].append(annotation)
        if part is self._open_part:  # one that has ended shows it in the final response
            yield self._item_event("output_text.annotation.added", **place, annotation=annotation)

    def _finish(self, finish: Finish) -> Iterator[Json]:
        reason = _INCOMPLETE_REASONS.get(finish.reason)
        status = "incomplete" if reason else "completed"
        yield from self._end_item(status)
        self.response |= {
            "status": status,
            "incomplete_details": {"reason": reason} if reason else None,
            "usage": _usage(finish.usage),
        }
        if not reason:
            self.response["completed_at"] = int(time.time())

    def _start_item(self, id_prefix: str, **fields: object) -> Iterator[Json]:
        yield from self._end_item("completed")
        unique_id = self.response["id"].removeprefix("resp_")
        item_id = f"{id_prefix}{unique_id}{len(self._output):0{_NUMBER_DIGITS}x}"
        self._output.append({"id": item_id, "status": "in_progress", **fields})
        yield self._item_event("output_item.added", item=self._output[-1])

    def _end_item(self, status: str) -> Iterator[Json]:
        if not self._output or self._output[-1]["status"] != "in_progress":
            return
        self._flush_text()
        part = self._open_part
        self._open_part = None
        if part and part["type"] == "output_text":
            yield self._item_event(
                "output_text.done", content_index=0, text=part["text"], logprobs=[]
            )
            yield self._item_event("content_part.done", content_index=0, part=part)
        elif part:
            yield self._item_event(
                "reasoning_summary_text.done", summary_index=0, text=part["text"]
            )
            yield self._item_event("reasoning_summary_part.done", summary_index=0, part=part)
        self._output[-1]["status"] = status
        yield self._item_event("output_item.done", item=self._output[-1])

    def _item_event(self, kind: str, **fields: object) -> Json:
        place = {"item_id": self._output[-1]["id"], "output_index": len(self._output) - 1}
        return {"type": f"response.{kind}", **place, **fields}

    def _status_event(self, status: str) -> Json:
        return {"type": f"response.{status}", "response": self.response}


def _failure_code(error: BridgeError) -> str:
    """Returns the code that tells a client whether to shorten its history, stop, wait or retry."""
    if isinstance(error, ContextTooLong):
        return error.code
    if error.status == 429 and error.is_final:
        return "insufficient_quota"
    if error.status == 429:
        return "rate_limit_exceeded"
    return "invalid_prompt" if error.status < 500 else "server_error"


def _usage(usage: Usage) -> Json:
    return token_counts(usage) | {
        "input_tokens_details": {"cached_tokens": usage.cached, "cache_write_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": usage.reasoning},
    }
