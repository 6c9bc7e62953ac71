"""The owner's list of running and recent requests."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field

from geminibridge.core.conversation import Json
from geminibridge.core.errors import Denied, TooManyDenials
from geminibridge.core.events import Usage
from geminibridge.core.records import GenerationRecord, known_cost, milliseconds
from geminibridge.server.summary import RequestSummary, fields_of
from geminibridge.state.usage_file import attempt_row

MAX_RECENT_REQUESTS = 100
_DENIED_KEPT = 20


@dataclass(frozen=True)
class _Entry:
    """One listed request. It keeps nothing alive but the records, which may still be closing."""

    fields: Json
    records: list[GenerationRecord] = field(default_factory=list)


class RecentRequests:
    def __init__(self, stored: list[Json]) -> None:
        """`stored` is from before the start, newest first. The usage file has no messages."""
        self._running: dict[str, RequestSummary] = {}
        self._ended = deque((_Entry(row) for row in stored), maxlen=MAX_RECENT_REQUESTS)
        # By program and cause, and kept apart so that strangers push out no real request.
        self._denied: OrderedDict[tuple[str, str], Json] = OrderedDict()

    def begin(self, summary: RequestSummary) -> None:
        self._running[summary.id] = summary

    def end(self, summary: RequestSummary) -> None:
        self._running.pop(summary.id, None)
        if summary.is_routine and not summary.failure:
            return
        reached_endpoint = summary.context is not None
        if not reached_endpoint and isinstance(summary.failure, Denied | TooManyDenials):
            self._count_denial(summary)
        else:
            self._ended.appendleft(_Entry(fields_of(summary), summary.records))

    def _count_denial(self, summary: RequestSummary) -> None:
        """Merges a request that the guards refused into the row of its program and cause."""
        fields = fields_of(summary)
        kind = (summary.client, fields["message"])
        row = self._denied.pop(kind, {"count": 0, "first_request_id": summary.id})
        self._denied[kind] = row | fields | {"count": row["count"] + 1}
        if len(self._denied) > _DENIED_KEPT:
            self._denied.popitem(last=False)

    def listed(self) -> list[Json]:
        """Lists the requests that have not ended, and then the others, the latest first."""
        running = [
            _Entry(fields_of(summary) | _progress_fields(summary.records), summary.records)
            for summary in reversed(self._running.values())
            if summary.context and not summary.is_routine
        ]
        ended = [*self._ended, *(_Entry(row) for row in self._denied.values())]
        ended.sort(key=lambda entry: entry.fields["time"], reverse=True)
        entries = running[:MAX_RECENT_REQUESTS] + ended
        return [entry.fields | _generation_fields(entry.records) for entry in entries]


def _progress_fields(records: list[GenerationRecord]) -> Json:
    """Says whether a request that has not ended is running or waiting, and for what."""
    reasons = [_waiting_reason(record) for record in records if record.duration is None]
    if reasons and all(reasons):
        return {"status": "waiting", "http_status": None, "message": f"Waiting: {reasons[0]}."}
    return {"status": "running", "http_status": None}


def _waiting_reason(record: GenerationRecord) -> str | None:
    if record.waiting_for:
        return record.waiting_for
    if record.queue_wait is None:
        return "every slot is busy"
    return None


def _generation_fields(records: list[GenerationRecord]) -> Json:
    """Sums up a request's generations: who answered, the tokens, the cost and the attempts."""
    if not records:
        return {}
    first = records[0]
    usages = [record.usage for record in records if record.usage]
    usage = sum(usages, Usage()) if usages else None
    attempts = [attempt for record in records for attempt in record.attempts]
    return {
        "provider": first.provider,
        "model": first.model,
        "fallback": first.passed_over,
        "is_blocked": any(record.finish_reason == "content_filter" for record in records),
        "first_output_ms": milliseconds(first.first_output),
        "input_tokens": usage.input if usage else None,
        "output_tokens": usage.output if usage else None,
        "cost_usd": known_cost(records),
        # What a running attempt is booked at is only held, so it is not shown as a cost.
        "charged_usd": sum(attempt.charge for attempt in attempts if attempt.outcome != "running"),
        "attempts": [attempt_row(attempt) | {"cause": attempt.cause} for attempt in attempts],
    }
