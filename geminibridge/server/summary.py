"""What became of each HTTP request: for its headers, the log, the metrics and the owner's list."""

import re
import time
from collections import deque
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import cast

from cachetools import LRUCache
from quart import Request, Response, request

from geminibridge.config.live_settings import LiveSettings
from geminibridge.core.conversation import Json
from geminibridge.core.engine import Submission
from geminibridge.core.errors import BridgeError, Denied, SpendingUnknown, TooManyDenials
from geminibridge.core.events import Usage, new_id
from geminibridge.core.records import Record, known_cost, milliseconds
from geminibridge.core.routing import MODEL_NAME
from geminibridge.core.secrets import may_be_secret
from geminibridge.core.trace import Trace, log
from geminibridge.dialects.shared.endpoints import Context, Endpoint, json_response
from geminibridge.state.client_tokens import Client
from geminibridge.state.usage_file import attempt_row

CLIENT_LEFT = 499
_PROGRAM = re.compile(r"[A-Za-z][\w.-]{0,23}(?=[/ ]|\Z)", re.ASCII)
KEPT = 100
_DENIED_KEPT = 10
_MAX_MESSAGE = 2000
# It keeps nothing alive but the records, which may still be closing.
_Entry = tuple[Json, list[Record]]


@dataclass
class RequestSummary:
    client: str = "unknown"
    id: str = field(default_factory=lambda: new_id("req_"))
    began: float = field(default_factory=time.monotonic)
    route: str = "unknown"  # the rule, never the path: that is the caller's text
    unknown_path: str | None = None  # for the owner's eyes, and never for the log
    dialect: str = "openai"
    is_routine: bool = False  # discovery or monitoring
    status: int = CLIENT_LEFT
    token_holder: Client | None = None
    trace: Trace = field(default_factory=Trace)
    refusal: BridgeError | None = None
    context: Context | None = None
    headers: dict[str, str] = field(default_factory=dict)  # what the guards add to the response

    def identify(self, client: Client) -> None:
        self.token_holder, self.client = client, client.name

    @property
    def model_asked(self) -> str | None:
        return self.context.model_asked if self.context else None

    @property
    def outcome(self) -> str:
        if failure := self.failure:
            return failure.code
        return "cancelled" if self.status == CLIENT_LEFT else "ok"

    @property
    def submission(self) -> Submission | None:
        return self.context.submission if self.context else None

    @property
    def records(self) -> list[Record]:
        return self.submission.records if self.submission and self.submission.is_billed else []

    @property
    def dropped_messages(self) -> int:
        return self.submission.dropped_messages if self.submission else 0

    @property
    def changes(self) -> list[str]:
        """Says what the bridge changed, with no text of the conversation."""
        waited = max((record.waited for record in self.records), default=0)
        wait = [f"It waited {waited:.1f} seconds for the upstream's quota or overload to pass."]
        return self.trace.changes + (wait if waited else [])

    @property
    def failure(self) -> BridgeError | None:
        """Returns the failure, also one that came after the status line."""
        return self.refusal or (self.submission.channel.failure if self.submission else None)

    def close(self) -> None:
        fields: dict[str, object] = {}
        if records := self.records:
            usage = sum((record.usage or Usage() for record in records), Usage())
            if not self.failure and any(record.outcome == "cancelled" for record in records):
                self.status = CLIENT_LEFT
            fields = {
                "model": records[0].model,
                "provider": records[0].provider,
                "queue_wait_ms": milliseconds(records[0].queue_wait),
                "first_output_ms": milliseconds(records[0].first_output),
                "input_tokens": usage.input,
                "output_tokens": usage.output,
                "dropped_messages": self.dropped_messages or None,
            }
        (log.debug if self.is_routine and not self.failure else log.info)(
            "request",
            id=self.id,
            route=self.route,
            status=self.status,
            error=self.failure.code if self.failure else None,
            cause=self.failure.cause if self.failure else None,
            field=self.failure.param if self.failure else None,
            client=self.client,
            asked=_if_only_a_name(self.model_asked),
            **fields,
            duration_ms=milliseconds(time.monotonic() - self.began),
        )


def program_in(user_agent: str | None) -> str:
    """Returns the first word of a User-Agent, which is safe to log.

    A web page cannot set that header, so the status page names itself in X-Bridge-Program.
    """
    found = _PROGRAM.match(user_agent or "")
    return found[0] if found else "unknown"


def _if_only_a_name(asked: str | None) -> str | None:
    """Returns the model asked for, if it is safe to log.

    People paste prompts and keys into the wrong field.
    """
    if asked and MODEL_NAME.fullmatch(asked) and not may_be_secret(asked):
        return asked[:60]
    return None


class BridgeRequest(Request):
    """Quart's request, with one value for each header."""

    @cached_property
    def joined_headers(self) -> dict[str, str]:
        """Joins a repeated header, so that neither copy can pass a check alone."""
        joined: dict[str, str] = {}
        for name, value in self.headers:
            text = value.strip().encode("latin-1").decode(errors="replace")
            name = name.lower()
            joined[name] = f"{joined[name]}, {text}" if name in joined else text
        return joined


def all_headers() -> dict[str, str]:
    """Returns the current request's headers as UTF-8 text, by lower-case name."""
    return cast(BridgeRequest, request).joined_headers


def header(name: str) -> str | None:
    return all_headers().get(name.lower())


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


class RecentRequests:
    def __init__(self, stored: list[Json]) -> None:
        """`stored` is from before the start, newest first. The usage file has no messages."""
        self._running: dict[str, RequestSummary] = {}
        self._ended = deque[_Entry](((row, []) for row in stored), maxlen=KEPT)
        # One row for each program, kept apart so that strangers push out no real request.
        self._denied: dict[str, Json] = {}

    def begin(self, summary: RequestSummary) -> None:
        self._running[summary.id] = summary

    def end(self, summary: RequestSummary) -> None:
        self._running.pop(summary.id, None)
        if summary.failure or not summary.is_routine:
            fields = fields_of(summary)
            if summary.context is None and isinstance(summary.failure, Denied | TooManyDenials):
                self._fold(summary, fields)
            else:
                self._ended.appendleft((fields, summary.records))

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
            (fields_of(summary) | _progress(summary.records), summary.records)
            for summary in reversed(self._running.values())
            if summary.context and not summary.is_routine
        ]
        ended = [*self._ended, *((row, []) for row in self._denied.values())]
        ended.sort(key=lambda each: each[0]["time"], reverse=True)
        return [fields | _figures(records) for fields, records in (*running[:KEPT], *ended)]


def fields_of(summary: RequestSummary) -> Json:
    elapsed, failure = time.monotonic() - summary.began, summary.failure
    return {
        "time": time.time() - elapsed,
        "request_id": summary.id,
        "client": summary.client,
        "dialect": summary.dialect,
        "status": summary.outcome,
        "http_status": summary.status,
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
