"""Gives a lasting refusal as a 400 to the tools that would retry it in any other form."""

from geminibridge import tools
from geminibridge.core.clock import local_time
from geminibridge.core.errors import BridgeError, RetryIsUseless
from geminibridge.server.summary import RequestSummary


def in_form_that_stops(error: BridgeError, summary: RequestSummary, user_agent: str) -> BridgeError:
    """Returns the error to send: this one, unless the caller is such a tool."""
    is_lasting_refusal = error.is_final and not error.may_be_billed
    if not is_lasting_refusal or error.status not in _statuses_retried_by(summary, user_agent):
        return error
    # These tools also retry when they find words such as "rate limit" or "500" anywhere in the
    # body, so it has neither the upstream's words nor the usual code.
    message = f"GeminiBridge refused this request, because {error.cause}."
    if error.retry_after is not None:
        message += f" That lasts until {local_time(error.retry_after)}."
    message += " `geminibridge status --requests` has the details and the fix."
    return RetryIsUseless(message, retry_after=error.retry_after)


def _statuses_retried_by(summary: RequestSummary, user_agent: str) -> list[int]:
    """Knows a tool by its launch, or else by its User-Agent."""
    if not summary.context:
        return []
    caller = summary.context.caller
    launched = tools.find_to_launch(caller.client) if caller.launch else None
    for tool in tools.launchable():
        if tool is launched or (tool.user_agent and user_agent.startswith(tool.user_agent)):
            return tool.always_retries
    return []
