"""/health, /ready and /metrics."""

import collections
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from quart import Response

from geminibridge import __version__
from geminibridge.core.conversation import Json
from geminibridge.core.errors import RateLimited, SetupError
from geminibridge.core.records import AttemptRecord, GenerationRecord
from geminibridge.detection.findings import Kind
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.engine.budget import Budget, CapUsage
from geminibridge.engine.engine import Engine
from geminibridge.engine.ledger import OWNER_NAME
from geminibridge.server.auth import caller_for
from geminibridge.server.summary import RequestSummary
from geminibridge.state.client_tokens import ClientTokens

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKET_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_TOKEN_KINDS = ("input", "output", "cached", "reasoning")
# No client's name can have brackets.
_ALL_CLIENTS = "(all)"
_OTHER_MODEL = "other"
SERVICE = "GeminiBridge Python"
_CONTRACT_VERSION = "2.0.0"  # clients compare it, so it does not follow the release


class Metrics(Collector):
    """Prometheus's metrics: counters that requests add to, and gauges read at each scrape."""

    def __init__(self, engine: Engine, clients: ClientTokens) -> None:
        self._engine = engine
        self._clients = clients
        self._registry = CollectorRegistry()
        counter = partial(Counter, registry=self._registry)
        histogram = partial(Histogram, buckets=_BUCKET_SECONDS, registry=self._registry)
        self._requests = counter(
            "geminibridge_requests",
            "API requests, other than discovery and monitoring.",
            ["dialect", "model", "outcome"],
        )
        self._refusals = counter(
            "geminibridge_rate_limit_refusals", "Requests that the limiter refused."
        )
        self._tokens = counter("geminibridge_tokens", "Tokens.", ["model", "kind"])
        self._cost = counter(
            "geminibridge_cost_usd", "What attempts were charged.", ["client", "model"]
        )
        self._masked = counter(
            "geminibridge_masked_secrets", "Different secrets masked in each request.", ["kind"]
        )
        self._wait = histogram(
            "geminibridge_queue_wait_seconds", "Waits for a slot, a quota or an overload."
        )
        self._first_output = histogram(
            "geminibridge_first_output_seconds", "Time from arrival to the first output.", ["model"]
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def exposition(self) -> bytes:
        """Returns every metric in Prometheus's text format."""
        self._create_zero_series()
        return generate_latest(self._registry)

    def count_request(self, summary: RequestSummary) -> None:
        if isinstance(summary.failure, RateLimited):
            self._refusals.inc()
        for kind, count in summary.trace.masked_by_kind.items():
            self._masked.labels(kind).inc(count)
        if not summary.is_routine:
            model = self._model_label(summary.records[0]) if summary.records else "none"
            self._requests.labels(summary.dialect, model, summary.outcome).inc()

    def on_generation_end(self, record: GenerationRecord) -> None:
        """Counts the cost, the tokens and the waits of a generation that has ended."""
        # Without a token of its own, a caller's name is whatever it says, so that is no label.
        payer = record.caller.client if record.caller.client_id else OWNER_NAME
        for attempt in record.attempts:
            model = self._model_label(attempt)
            self._cost.labels(payer, model).inc(attempt.charge)
            for kind in _TOKEN_KINDS:
                self._tokens.labels(model, kind).inc(getattr(attempt.usage, kind, 0))
        if record.queue_wait is not None:
            self._wait.observe(record.queue_wait + record.waited)
        if record.first_output is not None:
            self._first_output.labels(self._model_label(record)).observe(record.first_output)

    def _create_zero_series(self) -> None:
        """Makes each series of cost and tokens before its first use.

        Prometheus's `increase()` does not count the value that a series first appears with.
        """
        for kind_of_secret in get_args(Kind):
            self._masked.labels(kind_of_secret)
        payers = {OWNER_NAME, *caps_by_client(self._engine.budget, self._clients)} - {_ALL_CLIENTS}
        for model in (*self._engine.router.known_models, _OTHER_MODEL):
            for payer in payers:
                self._cost.labels(payer, model)
            for kind in _TOKEN_KINDS:
                self._tokens.labels(model, kind)

    def collect(self) -> Iterator[Metric]:
        yield from self._queue_metrics()
        yield from self._readiness_metrics()
        yield from self._budget_metrics()
        yield self._worker_restart_metric()

    def _queue_metrics(self) -> Iterator[Metric]:
        figures = self._engine.queue.stats()
        yield GaugeMetricFamily("geminibridge_queue_depth", "Waiting.", figures["queued_requests"])
        yield GaugeMetricFamily("geminibridge_active", "Generating.", figures["active_requests"])
        yield GaugeMetricFamily(
            "geminibridge_waiting_for_upstream",
            "Waiting out a quota or an overload.",
            self._engine.queue.waiting_for_upstream,
        )

    def _readiness_metrics(self) -> list[Metric]:
        problem = self._engine.readiness()
        is_ready = problem is None
        ready = GaugeMetricFamily("geminibridge_ready", "1 while /ready answers 200.", is_ready)
        not_ready = GaugeMetricFamily(
            "geminibridge_not_ready", "1 for /ready's reason.", labels=["reason"]
        )
        if problem:
            not_ready.add_metric([problem.reason], 1)
        return [ready, not_ready]

    def _worker_restart_metric(self) -> Metric:
        counts: collections.Counter[str] = collections.Counter()
        for provider in self._engine.router.providers().values():
            counts.update(provider.worker_restarts())
        restarts = CounterMetricFamily(
            "geminibridge_worker_restarts", "Workers that ended.", labels=["reason"]
        )
        for reason, count in counts.items():
            restarts.add_metric([reason], count)
        return restarts

    def _budget_metrics(self) -> list[Metric]:
        labels = ["client", "period"]
        caps = GaugeMetricFamily("geminibridge_budget_usd", "Each spending cap.", labels=labels)
        spent = GaugeMetricFamily(
            "geminibridge_budget_spent_usd", "What counts against each cap.", labels=labels
        )
        for client, cap_usages in caps_by_client(self._engine.budget, self._clients).items():
            for usage in cap_usages:
                caps.add_metric([client, usage.period], usage.cap)
                spent.add_metric([client, usage.period], usage.spent)
        return [caps, spent]

    def _model_label(self, record: GenerationRecord | AttemptRecord) -> str:
        """Returns the model's name only if it is listed, so that callers cannot add series."""
        return record.model if record.model in self._engine.router.known_models else _OTHER_MODEL


def caps_by_client(budget: Budget, clients: ClientTokens) -> dict[str, list[CapUsage]]:
    """Returns the bridge's own caps, and those of each client that can spend."""
    caps = {_ALL_CLIENTS: budget.cap_usages()}
    with suppress(SetupError):  # a damaged file admits none of them
        for client in clients.all():
            if not client.is_monitor:
                caller = caller_for(client, request_id="", dialect="", user_agent="")
                caps[client.name] = budget.of_client(caller)
    return caps


def readiness(engine: Engine) -> Json:
    """Returns the body of /ready."""
    problem = engine.readiness()
    if not problem:
        return {"ready": True}
    body: Json = {"ready": False, "reason": problem.reason, "message": problem.advice}
    if problem.until:
        body["until"] = problem.until
    return body


def describe_detour(engine: Engine) -> Json | None:
    """Says why the direct route stands in for the default, if it does. It is for the owner."""
    if not (detour := engine.health.detour()):
        return None
    return {"provider": detour.provider, "message": detour.describe(), "advice": detour.advice}


def endpoints(metrics: Metrics) -> list[Endpoint]:
    async def expose(_: Context) -> Response:
        return Response(metrics.exposition(), content_type=CONTENT_TYPE)

    return [
        Endpoint("GET", "/health", _health, "open"),
        Endpoint("GET", "/ready", _ready, "open"),
        Endpoint("GET", "/metrics", expose, "monitor"),
    ]


async def _health(context: Context) -> Response:
    figures = context.engine.queue.stats()
    return json_response(
        {
            "status": "healthy",
            "service": SERVICE,
            "version": _CONTRACT_VERSION,
            "release": __version__,
            "queue": figures,
        }
    )


async def _ready(context: Context) -> Response:
    state = readiness(context.engine)
    return json_response(state, 200 if state["ready"] else 503)
