"""Follows each outage from its start to the answer that ends it."""

from collections.abc import Callable

from geminibridge.core.clock import now
from geminibridge.core.notes import Notes, note_key
from geminibridge.core.records import GenerationRecord
from geminibridge.engine.engine import Engine
from geminibridge.notifications.notice import Notice

_SHORTEST_OUTAGE = 5  # seconds, so that a change of network is none
_TOLD = note_key("outages")
_Subject = tuple[str, str]  # a provider and a model, which is empty if it cannot be reached at all


class OutageWatcher:
    def __init__(self, engine: Engine, notes: Notes, tell: Callable[[Notice], None]) -> None:
        self._engine = engine
        self._notes = notes
        self._tell = tell
        self._failing_since: dict[_Subject, float] = {}
        self._recovered: set[_Subject] = set()  # since the last check

    def on_generation_end(self, record: GenerationRecord) -> None:
        if record.outcome == "ok":
            upstream = record.detour.upstream if record.detour else record.provider
            self._recovered |= {(upstream, record.model), (upstream, "")}

    async def check(self) -> None:
        stored = (await self._notes.recall(None, [_TOLD])).get(_TOLD, ())
        told_before = {(provider, model) for provider, model in stored}
        failing = self._now_failing()
        # The bridge itself keeps asking an upstream that it cannot reach.
        reached = {subject for subject in self._failing_since if not subject[1]}
        ended = (told_before & (self._recovered | reached)) - failing.keys()
        self._recovered = set()
        self._failing_since = {name: self._failing_since.get(name, now()) for name in failing}
        told = told_before - ended
        for provider, model in ended:
            for_model = f" for {model}" if model else ""
            message = f"The upstream of {provider} answers{for_model} again."
            self._tell(
                Notice("outage_ended", "The outage has ended", message, {"provider": provider})
            )
        for subject, advice in failing.items():
            if subject not in told and now() - self._failing_since[subject] >= _SHORTEST_OUTAGE:
                told.add(subject)
                self._tell(
                    Notice("outage", "Requests are failing", advice, {"provider": subject[0]})
                )
        if told != told_before:
            self._notes.remember(None, [_TOLD], sorted(told))

    def _now_failing(self) -> dict[_Subject, str]:
        outages = {
            name: self._engine.health.outage_of(name) for name in self._engine.router.providers()
        }
        return {(name, outage.model): outage.advice for name, outage in outages.items() if outage}
