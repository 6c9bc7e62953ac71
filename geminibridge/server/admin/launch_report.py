"""Tells `geminibridge launch` whether the bridge can serve it, and what its own secret spent."""

import time
from dataclasses import asdict

from quart import Response

from geminibridge.core.ledger import Totals
from geminibridge.dialects.shared.endpoints import Context, Endpoint
from geminibridge.dialects.shared.replies import json_response


class LaunchReport:
    def __init__(self) -> None:
        self._started = time.time()

    def endpoints(self) -> list[Endpoint]:
        return [Endpoint("GET", "/launch/report", self._report, "light")]

    async def _report(self, context: Context) -> Response:
        problem = context.engine.readiness()
        totals = context.engine.budget.ledger.by_secret.get(context.caller.secret_id, Totals())
        return json_response(
            {
                "problem": problem.advice if problem and problem.reason != "starting" else None,
                "is_stopping": bool(problem and problem.reason == "shutting_down"),
                "counted_since": self._started,
                "caps": asdict(context.engine.budget.caps),
                "totals": totals._asdict(),
            }
        )
