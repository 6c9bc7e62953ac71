"""What `launch` says when its tool has ended."""

from geminibridge.commands.launch_bridge import LaunchStatus
from geminibridge.commands.output import count_of
from geminibridge.core.trace import describe_masked
from geminibridge.engine.ledger import Totals, dollars


def closing_line(client_name: str, status: LaunchStatus | None) -> str:
    """Says what one launch's secret was used for, and what of that is not known."""
    if status is None:
        return (
            f"{client_name}: the bridge has stopped, or the secret was revoked. "
            "`geminibridge usage --by launch` has the requests and the cost."
        )
    totals = Totals(**status["totals"])
    sentences = [f"{client_name}: {_describe_cost(totals)}"]
    if status["models"]:
        cached_share = totals.cached_tokens / (totals.input_tokens or 1)
        sentences.append(f"Answers: {_describe_answers(status)}")
        sentences.append(f"{cached_share:.0%} of the input was cached")
    if seconds_waited := round(status["waited"]):
        sentences.append(f"It waited {seconds_waited} s for quota")
    if status["masked"]:
        sentences.append(f"Masked: {describe_masked(status['masked'])}")
    if failure := status["last_failure"]:
        sentences.append(f"Its last request failed: {failure.removesuffix('.')}")
    return ". ".join(sentences) + "."


def _describe_cost(totals: Totals) -> str:
    text = count_of(totals.requests, "request")
    if totals.failed:
        text += f" ({totals.failed} failed)"
    text += f", about {dollars(totals.charged_usd)}"
    if totals.unpriced:
        text += f", and {totals.unpriced} with no known price"
    return text


def _describe_answers(status: LaunchStatus) -> str:
    text = ", ".join(f"{count} by {model}" for model, count in status["models"].items())
    if status["fallbacks"]:
        text += f" ({'; '.join(status['fallbacks'])})"
    return text
