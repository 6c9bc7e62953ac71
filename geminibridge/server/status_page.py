"""The status page's view of the bridge. `geminibridge status` reads the same data."""

import time
from datetime import date, timedelta

from quart import Response

from geminibridge import __version__
from geminibridge.config.live_settings import LiveSettings
from geminibridge.core.conversation import Json
from geminibridge.core.upgrades import RESTART_ADVICE, was_upgraded
from geminibridge.dialects.shared.context import Context
from geminibridge.dialects.shared.endpoints import Endpoint
from geminibridge.dialects.shared.responses import json_response
from geminibridge.engine.budget import Budget
from geminibridge.policy.routing import Router
from geminibridge.server.auth import Tickets
from geminibridge.server.inspection.inspector import Inspector
from geminibridge.server.masked_counts import MaskedCounts
from geminibridge.server.model_list import describe_step_down, list_models
from geminibridge.server.monitoring import caps_by_client, describe_detour, readiness
from geminibridge.server.recent_requests import RecentRequests
from geminibridge.server.status_files import file_endpoints
from geminibridge.server.status_keys import list_key_states
from geminibridge.server.status_settings import SettingsRoutes
from geminibridge.server.status_sign_in import SignInRoutes
from geminibridge.server.summary import RequestSummary
from geminibridge.state.folder import State
from geminibridge.state.usage_reports import daily_rows

_CHARTED_DAYS = 14


class StatusPage:
    def __init__(
        self,
        state: State,
        tickets: Tickets,
        recent: RecentRequests,
        live: LiveSettings,
        inspector: Inspector,
        *,
        demo: bool,
    ) -> None:
        self._clients = state.clients
        self._sign_in = SignInRoutes(tickets, state.token)
        self._recent = recent
        self._live = live
        self._inspector = inspector
        self._demo = demo
        self._masked = MaskedCounts()
        self._started = time.monotonic()

    def endpoints(self) -> list[Endpoint]:
        return [
            *file_endpoints(),
            Endpoint("GET", "/ui/api/status", self._status, "owner"),
            Endpoint("GET", "/ui/api/usage", self._usage, "owner"),
            Endpoint("GET", "/ui/api/models", self._models, "owner"),
            *SettingsRoutes(self._live).endpoints(),
            *self._sign_in.endpoints(),
        ]

    def on_request_end(self, summary: RequestSummary) -> None:
        self._masked.add(summary.trace)

    def _describe_masking(self, is_on: bool) -> Json:
        return {"on": is_on, "masked": self._masked.by_kind}

    async def _status(self, context: Context) -> Response:
        engine = context.engine
        return json_response(
            {
                **readiness(engine),
                "version": __version__,
                "demo": self._demo,
                "utc_offset_seconds": time.localtime().tm_gmtoff,
                "settings_files": self._live.files_read,
                "uptime_seconds": round(time.monotonic() - self._started),
                "queue": engine.queue.stats(),
                "workers": _list_workers(engine.router),
                "keys": list_key_states(engine.router),
                "models": _list_chat_models(engine.router),
                "default_model": engine.router.default_model,
                "step_down": describe_step_down(engine.router),
                "detour": describe_detour(engine),
                "recent": [
                    request | {"is_inspected": self._inspector.has(request["request_id"])}
                    for request in self._recent.listed()
                ],
                "inspector": self._inspector.state(),
                "masking": self._describe_masking(engine.limits.masks_secrets),
                "budgets": self._list_caps(engine.budget),
                "warnings": self._list_warnings(engine.budget),
            }
        )

    async def _models(self, context: Context) -> Response:
        return json_response({"models": list_models(context.engine.router, is_running=True)})

    async def _usage(self, context: Context) -> Response:
        today = date.today()  # noqa: DTZ011
        days = [str(today - timedelta(days=age)) for age in reversed(range(_CHARTED_DAYS))]
        rows = daily_rows(context.engine.budget.ledger.usage_totals)
        return json_response({"days": days, "totals": [row for row in rows if row["day"] in days]})

    def _list_caps(self, budget: Budget) -> list[Json]:
        return [
            {
                "name": usage.name,
                "cap": usage.cap,
                "spent": usage.spent,
                "is_near": usage.is_near,
                "resets": f"{usage.resets:%Y-%m-%d %H:%M}",
            }
            for cap_usages in caps_by_client(budget, self._clients).values()
            for usage in cap_usages
        ]

    def _list_warnings(self, budget: Budget) -> list[str]:
        warnings = [RESTART_ADVICE] if was_upgraded() else []
        warnings += self._live.warnings
        if ledger_warning := budget.ledger.warning:
            warnings.append(ledger_warning)
        return warnings


def _list_workers(router: Router) -> list[Json]:
    return [
        {"provider": name, **worker}
        for name, provider in router.providers().items()
        for worker in provider.workers()
    ]


def _list_chat_models(router: Router) -> list[str]:
    return [route.name for route in router.listed() if "completion" in route.first.features]
