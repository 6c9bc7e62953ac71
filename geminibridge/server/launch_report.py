"""What `geminibridge launch` asks the bridge about its own run."""

from dataclasses import dataclass, field

from cachetools import LRUCache
from quart import Response

from geminibridge.config.live_settings import LiveSettings
from geminibridge.core.errors import SpendingUnknown
from geminibridge.core.records import GenerationRecord
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.server.masked_counts import MaskedCounts
from geminibridge.server.summary import RequestSummary


@dataclass
class LaunchStats:
    """What the usage file's totals do not tell of a launch."""

    models: dict[str, int] = field(default_factory=dict)  # with how many answers each gave
    fallbacks: dict[str, int] = field(default_factory=dict)  # by why the first choice did not
    waited: float = 0
    masked: MaskedCounts = field(default_factory=MaskedCounts)
    last_failure: str | None = None  # its message, unless a request has been answered since


class LaunchReport:
    """Collects figures for each launch, and serves a launch's own to the holder of its secret."""

    def __init__(self, live: LiveSettings) -> None:
        self._live = live
        self._stats: LRUCache[str, LaunchStats] = LRUCache(1000)  # by the launch's id

    def endpoints(self) -> list[Endpoint]:
        return [Endpoint("GET", "/launch/report", self._report, "light")]

    def on_generation_end(self, record: GenerationRecord) -> None:
        """Counts a generation that has ended, if it belongs to a launch."""
        if not record.caller.launch:
            return
        stats = self._stats.setdefault(record.caller.launch.id, LaunchStats())
        stats.waited += record.waited
        if record.outcome == "ok":
            stats.models[record.model] = stats.models.get(record.model, 0) + 1
            if reason := record.passed_over:
                stats.fallbacks[reason] = stats.fallbacks.get(reason, 0) + 1

    def on_request_end(self, summary: RequestSummary) -> None:
        """Notes what was masked, and why a request failed, since some tools never show that."""
        launch = summary.context.caller.launch if summary.context else None
        failure = summary.failure
        if not launch:
            return
        stats = self._stats.setdefault(launch.id, LaunchStats())
        stats.masked.add(summary.trace)
        if failure and summary.requested_model:
            stats.last_failure = failure.message
        elif summary.records and summary.outcome == "ok":
            stats.last_failure = None

    async def _report(self, context: Context) -> Response:
        budget = context.engine.budget
        not_ready = context.engine.readiness()
        refusal = budget.refusal(context.caller)
        launch_id = context.caller.launch.id if context.caller.launch else ""

        stats = self._stats.get(launch_id) or LaunchStats()

        problem = None
        if refusal:
            problem = refusal.message
        elif not_ready and not_ready.reason != "starting":
            problem = not_ready.advice
        # Why a cap that the owner has set may not hold.
        obstacle = str(refusal) if isinstance(refusal, SpendingUnknown) else self._live.mistake
        return json_response(
            {
                "problem": problem,
                "is_stopping": not_ready is not None and not_ready.reason == "shutting_down",
                "obstacle": obstacle,
                "totals": budget.ledger.usage_totals.of_launch(launch_id)._asdict(),
                **vars(stats),
                "masked": stats.masked.by_kind,
            }
        )
