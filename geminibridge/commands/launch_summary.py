"""What `launch` says when its tool has ended."""

from collections import Counter
from typing import NamedTuple

from geminibridge.commands.launch_bridge import fetch_launch_status
from geminibridge.commands.output import count_of
from geminibridge.core.errors import SetupError
from geminibridge.core.trace import describe_masked
from geminibridge.engine.ledger import Totals, dollars
from geminibridge.state.client_tokens import secret_id
from geminibridge.state.folder import State
from geminibridge.state.launch_record import LaunchRecord, read_record
from geminibridge.state.usage_file import read_totals


class LaunchOutcome(NamedTuple):
    totals: Totals | None  # None if the usage file cannot be read
    record: LaunchRecord
    last_failure: str | None = None


def find_outcome(state: State, url: str, secret: str) -> LaunchOutcome:
    """Asks the bridge that now serves the tool's address, or else reads what is stored."""
    serving = [bridge for bridge in state.bridges.all() if bridge.url == url]
    if serving and (status := fetch_launch_status(serving[0], secret)):
        record = LaunchRecord.model_validate(status["record"])
        return LaunchOutcome(Totals(**status["totals"]), record, status["last_failure"])
    launch_id = secret_id(secret)
    record = read_record(state.launch_folder / launch_id)
    try:
        return LaunchOutcome(read_totals(state.usage_file).of_launch(launch_id), record)
    except SetupError:
        return LaunchOutcome(None, record)


def closing_line(client_name: str, outcome: LaunchOutcome) -> str:
    """Says what one launch's secret was used for, and what of that is not known."""
    totals, record, failure = outcome
    sentences = [f"{client_name}: {_describe_cost(totals)}"]
    if record.models:
        sentences.append(f"Answers: {_describe_answers(record)}")
    if record.models and totals:
        cached_share = totals.cached_tokens / (totals.input_tokens or 1)
        sentences.append(f"{cached_share:.0%} of the input was cached")
    if seconds_waited := round(record.waited):
        sentences.append(f"It waited {seconds_waited} s for quota")
    if record.masked:
        sentences.append(f"Masked: {describe_masked(Counter(record.masked.values()))}")
    if failure:
        sentences.append(f"Its last request failed: {failure.removesuffix('.')}")
    return ". ".join(sentences) + "."


def _describe_cost(totals: Totals | None) -> str:
    if totals is None:
        return "the cost is not known, and `geminibridge usage` says why"
    text = count_of(totals.requests, "request")
    if totals.failed:
        text += f" ({totals.failed} failed)"
    text += f", about {dollars(totals.charged_usd)}"
    if totals.unpriced:
        text += f", and {totals.unpriced} with no known price"
    return text


def _describe_answers(record: LaunchRecord) -> str:
    text = ", ".join(f"{count} by {model}" for model, count in record.models.items())
    if record.fallbacks:
        text += f" ({'; '.join(record.fallbacks)})"
    return text
