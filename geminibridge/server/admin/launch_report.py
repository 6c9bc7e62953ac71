"""Tells `geminibridge launch` whether the bridge can serve it, and what it has spent."""

from quart import Response

from geminibridge.core.errors import SpendingUnknown
from geminibridge.dialects.shared.endpoints import Context, Endpoint
from geminibridge.dialects.shared.replies import json_response


async def _report(context: Context) -> Response:
    problem, budget, caller = context.engine.readiness(), context.engine.budget, context.caller
    advice = problem.advice if problem and problem.reason != "starting" else None
    refusal = budget.refusal(caller)
    return json_response(
        {
            "problem": refusal.message if refusal else advice,
            "is_stopping": bool(problem and problem.reason == "shutting_down"),
            "is_spending_unknown": isinstance(refusal, SpendingUnknown),
            "totals": budget.ledger.books.of_launch(
                caller.launch.id if caller.launch else ""
            )._asdict(),
        }
    )


ENDPOINT = Endpoint("GET", "/launch/report", _report, "light")
