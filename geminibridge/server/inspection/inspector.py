"""Turns the inspector on and off, and keeps its reports, in memory only and not for long."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field
from quart import Response

from geminibridge.core import jsontext
from geminibridge.core.background import log_bugs, start_supervised
from geminibridge.core.conversation import Json
from geminibridge.core.errors import NotFound
from geminibridge.core.log import log
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.server.inspection.capture import Capture, CaptureStep
from geminibridge.server.inspection.redactor import Redactor
from geminibridge.server.inspection.report import build_report
from geminibridge.server.summary import RequestSummary, fields_of

MAX_REQUESTS = 100
MAX_BYTES = 64 * 1024 * 1024
_MAX_RUNNING = 16  # captures, each of which may hold a large body
_CHECK_SECONDS = 0.5


class _Switch(wire.Wire):
    on: bool
    client: wire.Name | None = None
    minutes: Annotated[float, Field(gt=0, le=24 * 60)] = 30


@dataclass(frozen=True)
class _Running:
    capture: Capture
    head: Json  # the request's path and headers


@dataclass(frozen=True)
class _Report:
    outline: Json  # for the list
    encoded: bytes


class Inspector:
    """Captures requests while it is on. `secrets` returns the values to redact in them."""

    def __init__(self, secrets: Callable[[], list[str]]) -> None:
        self._secrets = secrets
        self._client: str | None = None  # whose requests it captures, if not everyone's
        self._until: float | None = None  # on the wall's clock, which goes on while a laptop sleeps
        self._timer: asyncio.Task[None] | None = None
        self._running: dict[str, _Running] = {}
        self._reporting: set[asyncio.Task[None]] = set()
        self._reports: dict[str, _Report] = {}  # the oldest first

    @property
    def is_on(self) -> bool:
        return self._until is not None

    def step(self) -> CaptureStep:
        return CaptureStep(self._capture_for)

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/ui/api/inspector", self._list, "owner"),
            Endpoint("POST", "/ui/api/inspector", self._switch, "owner"),
            Endpoint("GET", "/ui/api/inspector/<request_id>", self._show, "owner"),
        ]

    def state(self) -> Json:
        left = None if self._until is None else max(round(self._until - time.time()), 0)
        kept = len(self._reports)
        return {"on": self.is_on, "client": self._client, "seconds_left": left, "kept": kept}

    def has(self, request_id: str) -> bool:
        return request_id in self._reports or request_id in self._running

    def begin(self, summary: RequestSummary, path: str, headers: Mapping[str, str]) -> None:
        """Gives a request a capture, if it is one to inspect."""
        if not (self.is_on and self._is_wanted(summary)):
            return
        if len(self._running) >= _MAX_RUNNING:
            summary.trace.changes.append("The inspector was too busy to keep this request.")
            return
        summary.capture = Capture()
        head = {"path": path, "headers": dict(headers)}
        self._running[summary.id] = _Running(summary.capture, head)

    def end(self, summary: RequestSummary) -> None:
        if summary.id in self._running:
            task = asyncio.create_task(self._keep(summary))
            self._reporting.add(task)
            task.add_done_callback(self._reporting.discard)

    def _is_wanted(self, summary: RequestSummary) -> bool:
        has_content = summary.route.startswith("POST") and not summary.is_routine
        is_from_client = self._client is None or self._client.lower() == summary.client.lower()
        return has_content and is_from_client

    def _capture_for(self, request_id: str) -> Capture | None:
        running = self._running.get(request_id)
        return running.capture if running else None

    async def _keep(self, summary: RequestSummary) -> None:
        await asyncio.sleep(0)  # a cancelled attempt is settled first
        running = self._running.get(summary.id)
        if running is None:
            return
        with log_bugs("inspector"):
            report = await self._make_report(summary, running)
            if summary.id in self._running:  # or else it was turned off meanwhile
                self._reports[summary.id] = report
                self._make_room()
        self._running.pop(summary.id, None)
        running.capture.forget()

    async def _make_report(self, summary: RequestSummary, running: _Running) -> _Report:
        keys = [attempt.record.key.secret for attempt in running.capture.attempts]
        redactor = Redactor([*self._secrets(), *keys, *summary.trace.masked])
        model = summary.records[0].model if summary.records else None
        outline = redactor.document(fields_of(summary) | {"model": model})

        own_texts = frozenset(summary.trace.own_texts)

        def encode(capture: Capture, head: Json) -> bytes:
            return jsontext.encode(outline | build_report(capture, head, own_texts, redactor))

        encoded = await asyncio.to_thread(encode, running.capture, running.head)
        if len(encoded) > MAX_BYTES / 2:  # it would push out all the others
            outline["changes"].append("The inspector kept no content, since it was too large.")
            encoded = encode(Capture(), {})
        return _Report(outline, encoded)

    def _make_room(self) -> None:
        size = sum(len(report.encoded) for report in self._reports.values())
        while len(self._reports) > MAX_REQUESTS or size > MAX_BYTES:
            oldest = next(iter(self._reports))
            size -= len(self._reports.pop(oldest).encoded)

    async def _switch(self, context: Context) -> Response:
        switch = await context.read(_Switch.read)
        if self._timer:
            self._timer.cancel()
        if switch.on:
            self._client = switch.client
            self._until = time.time() + 60 * switch.minutes
            log.warning("inspector_on", minutes=switch.minutes)
            self._timer = start_supervised("inspector's timer", self._turn_off_in_time)
        else:
            self._turn_off()
        return json_response(self.state())

    async def _turn_off_in_time(self) -> None:
        while self._until is not None and time.time() < self._until:
            await asyncio.sleep(_CHECK_SECONDS)
        self._turn_off()

    def _turn_off(self) -> None:
        for running in self._running.values():
            running.capture.forget()
        self._running.clear()
        self._reports.clear()
        self._client = None
        self._until = None

    async def _list(self, _: Context) -> Response:
        await self._finish_reports()
        outlines = [report.outline for report in reversed(self._reports.values())]
        return json_response(self.state() | {"requests": outlines, "running": list(self._running)})

    async def _show(self, _: Context, request_id: str) -> Response:
        await self._finish_reports()
        if request_id == "last" and self._reports:
            request_id = next(reversed(self._reports))
        if report := self._reports.get(request_id):
            return Response(report.encoded, content_type="application/json")
        if request_id in self._running:
            raise NotFound("That request is still running. Ask again once it has ended.")
        if not self.is_on:
            raise NotFound("The inspector is off. Run `geminibridge inspect --on`, and ask again.")
        raise NotFound("The inspector has no such request. It keeps each one once it has ended.")

    async def _finish_reports(self) -> None:
        if self._reporting:
            await asyncio.wait(self._reporting)
