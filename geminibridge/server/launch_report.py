"""What `geminibridge launch` asks the bridge about its own run."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from cachetools import LRUCache
from quart import Response

from geminibridge.config.live_settings import LiveSettings
from geminibridge.core.caller import Caller, Launch
from geminibridge.core.errors import SpendingUnknown
from geminibridge.core.records import GenerationRecord
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.engine.budget import Budget
from geminibridge.engine.ledger import dollars
from geminibridge.policy.masking.placeholders import placeholder_for
from geminibridge.server.summary import RequestSummary
from geminibridge.state.folder import State
from geminibridge.state.launch_record import LaunchRecord, read_record, write_record

_MAX_LAUNCHES = 1000
_MAX_SECRETS = 5000


class LaunchReport:
    """Collects figures for each launch, and serves a launch's own to the holder of its secret."""

    def __init__(self, state: State, live: LiveSettings, budget: Budget) -> None:
        self._state = state
        self._live = live
        self._budget = budget
        # Both are by the launch's id. A failure may quote the conversation, so it is not stored.
        self._records: LRUCache[str, LaunchRecord] = LRUCache(_MAX_LAUNCHES)
        self._last_failures: LRUCache[str, str] = LRUCache(_MAX_LAUNCHES)
        self._unwritten: dict[str, LaunchRecord] = {}
        self._writer = ThreadPoolExecutor(1, "launch-records")

    def endpoints(self) -> list[Endpoint]:
        return [Endpoint("GET", "/launch/report", self._report, "light")]

    def on_generation_end(self, generation: GenerationRecord) -> None:
        """Counts a generation that has ended, if it belongs to a launch."""
        if not (launch := generation.caller.launch):
            return
        record = self._record_of(launch)
        record.waited += generation.waited
        if generation.outcome == "ok":
            record.models[generation.model] = record.models.get(generation.model, 0) + 1
            if reason := generation.passed_over:
                record.fallbacks[reason] = record.fallbacks.get(reason, 0) + 1
            if generation.is_agent_request:
                record.last_model = generation.model
        self._save(generation.caller, launch)

    def on_request_end(self, summary: RequestSummary) -> None:
        """Notes what was masked, and why a request failed, since some tools never show that."""
        if not (summary.context and (launch := summary.context.caller.launch)):
            return
        record = self._record_of(launch)
        self._add_masked(record, summary.trace.masked)
        if summary.records and summary.conversation_id:
            record.conversation_id = summary.conversation_id
        if summary.failure and summary.requested_model:
            self._last_failures[launch.id] = summary.failure.message
        elif summary.records and summary.outcome == "ok":
            self._last_failures.pop(launch.id, None)
        if summary.requested_model or summary.trace.masked:
            self._save(summary.context.caller, launch)

    def _record_of(self, launch: Launch) -> LaunchRecord:
        if launch.id not in self._records:  # an earlier bridge may have begun it
            self._records[launch.id] = read_record(self._state.launch_folder / launch.id)
        return self._records[launch.id]

    def _add_masked(self, record: LaunchRecord, secrets: Mapping[str, str | None]) -> None:
        for value, kind in secrets.items():
            if kind and len(record.masked) < _MAX_SECRETS:
                record.masked[placeholder_for(value, self._state.mask_key())] = kind

    def _save(self, caller: Caller, launch: Launch) -> None:
        record = self._record_of(launch)
        record.status_line = self._status_line(caller, launch)
        self._unwritten[launch.id] = record.model_copy(deep=True)
        self._writer.submit(self._write_latest, launch.id)

    def _write_latest(self, launch_id: str) -> None:
        if record := self._unwritten.pop(launch_id, None):
            write_record(self._state.launch_folder / launch_id, record)

    def _status_line(self, caller: Caller, launch: Launch) -> str:
        """Has the run's cost, the cap that has the least left, and the model that answers."""
        totals = self._budget.ledger.usage_totals.of_launch(launch.id)
        cost = f"{dollars(totals.charged_usd)} this run{' + unpriced' if totals.unpriced else ''}"
        usages = self._budget.cap_usages(caller)
        cap = "no cap"
        if usage := min(usages, key=lambda usage: usage.cap - usage.spent, default=None):
            cap = f"{dollars(usage.spent)} of the {dollars(usage.cap)} {usage.period} cap"
        model = self._record_of(launch).last_model
        return " | ".join(["GeminiBridge", cost, cap, *([model] if model else [])])

    async def _report(self, context: Context) -> Response:
        not_ready = context.engine.readiness()
        refusal = self._budget.refusal(context.caller)
        launch = context.caller.launch
        launch_id = launch.id if launch else ""
        record = self._record_of(launch) if launch else LaunchRecord()
        if launch:
            record.status_line = self._status_line(context.caller, launch)

        problem = None
        if refusal:
            problem = refusal.message
        elif not_ready and not_ready.reason != "starting":
            problem = not_ready.advice
        # Why a cap that the owner has set may not hold.
        obstacle = str(refusal) if isinstance(refusal, SpendingUnknown) else self._live.mistake
        provider = context.engine.router.defaults[0].provider
        detour = provider.detour()
        return json_response(
            {
                "problem": problem,
                "not_ready": not_ready.reason if not_ready else None,
                "start_phase": provider.start_phase(),
                "detour": detour.describe() if detour else None,
                "obstacle": obstacle,
                "totals": self._budget.ledger.usage_totals.of_launch(launch_id)._asdict(),
                "record": record.model_dump(),
                "last_failure": self._last_failures.get(launch_id),
            }
        )
