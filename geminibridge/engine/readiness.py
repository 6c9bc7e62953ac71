"""The one answer to "is it working?", which monitors, commands and the status page all show."""

from typing import NamedTuple

from geminibridge.core.clock import local_time
from geminibridge.core.errors import BridgeError, BudgetExceeded
from geminibridge.core.keys import Cooldown
from geminibridge.core.learned import Entry, Scope
from geminibridge.core.provider import NotReady, Upstream
from geminibridge.core.records import Detour, GenerationRecord
from geminibridge.engine.budget import Budget
from geminibridge.engine.fallbacks import is_worth_trying
from geminibridge.engine.upstream_health import Outage, UpstreamHealth
from geminibridge.policy.routing import Router
from geminibridge.policy.targets import Target

ORDINARY_CHAT = Scope(client="")  # of a client about which nothing has been learned


class Failing(NamedTuple):
    model: str  # empty if the upstream cannot be reached at all
    advice: str


class Readiness:
    def __init__(self, router: Router, budget: Budget) -> None:
        self._router = router
        self._budget = budget
        self._health = {
            name: UpstreamHealth(upstream) for name, upstream in router.upstreams.items()
        }
        self._is_watched = False  # someone has asked since the last probe

    def problem(self) -> NotReady | None:
        """Says why a request would fail now. It sends nothing, and never waits."""
        self._is_watched = True
        problems = [self._upstream_problem(upstream) for upstream in self._router.chat_upstreams()]
        if all(problems):
            return problems[0]
        return self._budget_problem() or self._quota_problem()

    def detour(self) -> Detour | None:
        """Says why another route stands in for the default, if one does."""
        return self._router.defaults[0].provider.detour()

    def record_generation(self, record: GenerationRecord) -> None:
        last_attempts = {attempt.upstream: attempt for attempt in record.attempts}
        for name, attempt in last_attempts.items():
            if health := self._health.get(name):  # a demo's is filed under another name
                health.record_attempt(attempt, record.caller)

    def record_listing(self, upstream: Upstream, error: BridgeError | None) -> None:
        self._health[upstream.name].record_listing(error)

    def due_for_listing(self, *, when_idle: bool) -> list[Upstream]:
        """Lists the upstreams that are unreachable, and the idle default if someone is watching."""
        watched = self._router.defaults[0] if when_idle and self._is_watched else None
        due = [
            upstream
            for upstream in self._router.chat_upstreams()
            if self._health[upstream.name].is_listing_due(when_idle=upstream is watched)
        ]
        if due:
            self._is_watched = False
        return due

    def due_for_generation(self) -> list[Target]:
        """Lists where a generation should probe, since only its answer would end a problem."""
        due = [
            target
            for upstream in self._router.chat_upstreams()
            if (target := self._failing_target_to_probe(upstream))
        ]
        if not due and self._is_watched:
            due = [
                target
                for target, spent in self._spent_quotas()
                if any(entry.lesson.is_due_for_recheck for entry in spent)
            ][:1]
        if due:
            self._is_watched = False
        return due

    def _failing_target_to_probe(self, upstream: Upstream) -> Target | None:
        health = self._health[upstream.name]
        problem = upstream.provider.readiness()
        is_key_refused = problem is not None and problem.reason == "key_refused"
        outages = self._outages(upstream)
        health.note_trouble(has_trouble=is_key_refused or bool(outages))
        if not (self._is_watched and (outages or is_key_refused)):
            return None
        # The default model's answer also shows that another's outage is that model's alone.
        target = self._first_chat_target(upstream)
        is_due = target and health.take_probe(target.model, is_key_refused=is_key_refused)
        return target if is_due else None

    def _first_chat_target(self, upstream: Upstream) -> Target | None:
        for route in (self._router.default_route(), *self._router.listed()):
            for target in route.targets:
                if target.upstream is upstream and target.is_for_chat:
                    return target
        return None

    def _outages(self, upstream: Upstream) -> list[Outage]:
        return self._health[upstream.name].outages(self._router.default_route().first.model)

    def _upstream_problem(self, upstream: Upstream) -> NotReady | None:
        if problem := upstream.provider.readiness():
            return problem
        failing = self.outage_of(upstream.name)
        return NotReady("upstream_failing", failing.advice) if failing else None

    def outage_of(self, name: str) -> Failing | None:
        """Says how an upstream is failing. Unlike `problem`, it never leads to a probe."""
        upstream = self._router.upstreams[name]
        certain = [outage for outage in self._outages(upstream) if outage.is_certain]
        model = ""
        if self._health[upstream.name].is_unreachable:
            advice = "cannot be reached. Check the network, the proxy and the provider's address."
        elif certain:
            outage = certain[0]
            model = outage.model
            advice = (
                f"failed the last {outage.failures} requests for {outage.model}, because "
                f"{outage.cause}. `geminibridge status --requests` has its own words."
            )
        else:
            return None
        return Failing(model, f"The upstream of {upstream.name} {advice}")

    def _budget_problem(self) -> NotReady | None:
        refusal = self._budget.refusal()
        if not refusal or self._router.default_route().first.facts.is_free:
            return None
        if not isinstance(refusal, BudgetExceeded):
            return NotReady(refusal.code, refusal.message)
        until = local_time(refusal.retry_after or 0)  # anyone may read this, so it has no amount
        return NotReady("budget_spent", f"{refusal.cause} until {until}.", until)

    def _spent_quotas(self) -> list[tuple[Target, list[Entry[Cooldown]]]]:
        """Returns the default model's quotas and its fallbacks', if all are spent."""
        route = self._router.default_route()
        quotas = [
            (target, target.spent_quotas(ORDINARY_CHAT))
            for target in route.targets
            if is_worth_trying(target, route.first, ORDINARY_CHAT)
        ]
        return quotas if all(spent for _, spent in quotas) else []

    def _quota_problem(self) -> NotReady | None:
        entries = [entry for _, spent in self._spent_quotas() for entry in spent]
        if not entries:
            return None
        model = self._router.default_route().first.model
        resets = [entry.seconds_left for entry in entries if entry.lesson.error.retry_after]
        if not resets:
            cause = entries[0].lesson.error.cause
            return NotReady("quota_spent", f"There is no quota for {model}, because {cause}.")
        until = local_time(min(resets))
        return NotReady("quota_spent", f"The quota for {model} is spent until {until}.", until)
