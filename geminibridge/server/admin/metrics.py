"""Prometheus metrics. Every label comes from a fixed set or from the user's own files."""

from collections import Counter as Tally
from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from geminibridge.core.engine import Engine
from geminibridge.core.errors import RateLimited
from geminibridge.core.records import Attempt, Caller, Record
from geminibridge.server.summary import RequestSummary

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics(Collector):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._ended: list[Record] = []
        self._registry = registry = CollectorRegistry()
        self._requests = Counter(
            "geminibridge_requests",
            "API requests, other than discovery and monitoring.",
            ["dialect", "model", "outcome"],
            registry=registry,
        )
        self._refusals = Counter(
            "geminibridge_rate_limit_refusals",
            "Requests that the limiter refused.",
            registry=registry,
        )
        self._tokens = Counter(
            "geminibridge_tokens", "Tokens.", ["model", "kind"], registry=registry
        )
        self._cost = Counter(
            "geminibridge_cost_usd",
            "What attempts were charged.",
            ["client", "model"],
            registry=registry,
        )
        self._wait = Histogram(
            "geminibridge_queue_wait_seconds",
            "Waits for a slot.",
            buckets=_SECONDS,
            registry=registry,
        )
        self._first_output = Histogram(
            "geminibridge_first_output_seconds",
            "Time from arrival to the first output.",
            ["model"],
            buckets=_SECONDS,
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def exposition(self) -> bytes:
        self._count_generations()
        return generate_latest(self._registry)

    def count_request(self, summary: RequestSummary) -> None:
        self._count_generations()
        if isinstance(summary.failure, RateLimited):
            self._refusals.inc()
        if not summary.is_routine:
            self._requests.labels(
                summary.dialect,
                self._label(summary.records[0]) if summary.records else "none",
                summary.outcome,
            ).inc()

    def count_attempt(self, caller: Caller, attempt: Attempt) -> None:
        model = self._label(attempt)
        for kind in ("input", "output", "cached", "reasoning"):
            self._tokens.labels(model, kind).inc(getattr(attempt.usage, kind, 0))
        # Without a token of its own, a caller's name is whatever it says, so that is no label.
        self._cost.labels(caller.client if caller.client_id else "(owner)", model).inc(
            attempt.charge
        )

    def note(self, record: Record) -> None:
        self._ended.append(record)  # counted later, since its caller is still waiting

    def _count_generations(self) -> None:
        while self._ended:
            record = self._ended.pop()
            if record.queue_wait is not None:
                self._wait.observe(record.queue_wait)
            if record.first_output is not None:
                self._first_output.labels(self._label(record)).observe(record.first_output)

    def collect(self) -> Iterator[Metric]:
        figures = self._engine.queue.figures()
        yield GaugeMetricFamily("geminibridge_queue_depth", "Waiting.", figures["queued_requests"])
        yield GaugeMetricFamily("geminibridge_active", "Generating.", figures["active_requests"])
        restarts = CounterMetricFamily(
            "geminibridge_worker_restarts", "Workers that ended.", labels=["reason"]
        )
        tally: Tally[str] = Tally()
        for provider in self._engine.router.providers().values():
            tally.update(provider.worker_restarts())
        for reason, count in tally.items():
            restarts.add_metric([reason], count)
        yield restarts

    def _label(self, record: Record | Attempt) -> str:
        return record.model if record.model in self._engine.router.known_models else "other"
