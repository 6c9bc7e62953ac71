"""The latest requests and why they failed, for the owner. In memory only, and bounded."""

import time
from collections import deque
from dataclasses import asdict, dataclass, field

from cachetools import LRUCache
from quart import Response

from geminibridge.config.live_settings import LiveSettings
from geminibridge.core.conversation import Json
from geminibridge.core.errors import Denied, SpendingUnknown, TooManyDenials
from geminibridge.core.events import Usage
from geminibridge.core.records import Record, known_cost, milliseconds
from geminibridge.dialects.shared.endpoints import Context, Endpoint
from geminibridge.dialects.shared.replies import json_response
from geminibridge.server.summary import RequestSummary
from geminibridge.usage.schema import attempt_row

KEPT = 100
_DENIED_KEPT = 10
_MAX_MESSAGE = 2000


@dataclass
class _Story:
    """What the usage file's totals do not tell of a launch."""

    models: dict[str, int] = field(default_factory=dict)  # with how many answers each gave
    fallbacks: dict[str, int] = field(default_factory=dict)  # by why the first choice did not
    waited: float = 0


class LaunchReport:
    def __init__(self, live: LiveSettings) -> None:
        self._live = live
        self._stories: LRUCache[str, _Story] = LRUCache(1000)

    def endpoints(self) -> list[Endpoint]:
        return [Endpoint("GET", "/launch/report", self._report, "light")]

    def note(self, record: Record) -> None:
        if not record.caller.launch:
            return
        story = self._stories.setdefault(record.caller.launch.id, _Story())
        story.waited += record.waited
        if record.outcome == "ok":
            story.models[record.model] = story.models.get(record.model, 0) + 1
            if why := record.passed_over:
                story.fallbacks[why] = story.fallbacks.get(why, 0) + 1

    async def _report(self, context: Context) -> Response:
        problem, budget, caller = context.engine.readiness(), context.engine.budget, context.caller
        advice = problem.advice if problem and problem.reason != "starting" else None
        refusal, launch_id = budget.refusal(caller), caller.launch.id if caller.launch else ""
        return json_response(
            {
                "problem": refusal.message if refusal else advice,
                "is_stopping": bool(problem and problem.reason == "shutting_down"),
                # Why a cap that the owner has set may not hold:
                "obstacle": str(refusal)
                if isinstance(refusal, SpendingUnknown)
                else self._live.mistake,
                "totals": budget.ledger.books.of_launch(launch_id)._asdict(),
                **asdict(self._stories.get(launch_id) or _Story()),
            }
        )


@dataclass(frozen=True)
class _Entry:
    """One ended request. It keeps nothing alive but the records, which may still be closing."""

    fields: Json
    records: list[Record]


class RecentRequests:
    def __init__(self, stored: list[Json]) -> None:
        """`stored` is from before the start, newest first. The usage file has no messages."""
        self._running: dict[str, RequestSummary] = {}
        self._ended = deque((_Entry(row, []) for row in stored), maxlen=KEPT)
        # One row for each program, kept apart so that strangers push out no real request.
        self._denied: dict[str, Json] = {}

    def begin(self, summary: RequestSummary) -> None:
        self._running[summary.id] = summary

    def end(self, summary: RequestSummary) -> None:
        self._running.pop(summary.id, None)
        if summary.failure or not summary.is_routine:
            fields = _fields(summary) | {"status": summary.outcome, "http_status": summary.status}
            if summary.context is None and isinstance(summary.failure, Denied | TooManyDenials):
                self._fold(summary, fields)
            else:
                self._ended.appendleft(_Entry(fields, summary.records))

    def _fold(self, summary: RequestSummary, fields: Json) -> None:
        earlier = self._denied.pop(summary.client, {"count": 0, "first_request_id": summary.id})
        if earlier["count"] and isinstance(summary.failure, TooManyDenials):
            fields = {"time": fields["time"]}  # the earlier refusal names the cause
        self._denied[summary.client] = earlier | fields | {"count": earlier["count"] + 1}
        if len(self._denied) > _DENIED_KEPT:
            del self._denied[next(iter(self._denied))]

    def listed(self) -> list[Json]:
        """Lists the requests that have not ended, and then the others, the latest first."""
        running = [
            _Entry(_fields(summary) | _progress(summary.records), summary.records)
            for summary in reversed(self._running.values())
            if summary.context and not summary.is_routine
        ]
        ended = [*self._ended, *(_Entry(row, []) for row in self._denied.values())]
        ended.sort(key=lambda each: each.fields["time"], reverse=True)
        return [each.fields | _figures(each.records) for each in (*running[:KEPT], *ended)]


def _fields(summary: RequestSummary) -> Json:
    elapsed, failure = time.monotonic() - summary.began, summary.failure
    return {
        "time": time.time() - elapsed,
        "request_id": summary.id,
        "client": summary.client,
        "dialect": summary.dialect,
        "route": summary.route,
        "path": summary.unknown_path,
        "alias": summary.model_asked,
        "message": failure.message[:_MAX_MESSAGE] if failure else None,
        "dropped_messages": summary.dropped_messages,
        "changes": summary.changes,
        "is_inspected": summary.trace.capture is not None,
        "duration_ms": milliseconds(elapsed),
        "attempts": [],
    }


def _progress(records: list[Record]) -> Json:
    """Says whether a request that has not ended is running or waiting, and for what."""
    reasons = [
        each.waiting_for or ("every slot is busy" if each.queue_wait is None else None)
        for each in records
        if each.duration is None
    ]
    if reasons and all(reasons):
        return {"status": "waiting", "http_status": None, "message": f"Waiting: {reasons[0]}."}
    return {"status": "running", "http_status": None}


def _figures(records: list[Record]) -> Json:
    if not records:
        return {}
    known = [record.usage for record in records if record.usage]
    usage = sum(known, Usage()) if known else None
    attempts = [
        attempt_row(attempt) | {"cause": attempt.cause}
        for record in records
        for attempt in record.attempts
    ]
    return {
        "provider": records[0].provider,
        "model": records[0].model,
        "fallback": records[0].passed_over,
        "is_blocked": any(each.finish_reason == "content_filter" for each in records),
        "first_output_ms": milliseconds(records[0].first_output),
        "input_tokens": usage and usage.input,
        "output_tokens": usage and usage.output,
        "cost_usd": known_cost(records),
        # What a running attempt is booked at is only held, so it is not shown as a cost.
        "charged_usd": sum(a.charge for r in records for a in r.attempts if a.outcome != "running"),
        "attempts": attempts,
    }
