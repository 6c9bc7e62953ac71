"""What became of one HTTP request, for its headers, the log and the metrics."""

import re
import time
from dataclasses import dataclass, field

from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Usage, new_id
from geminibridge.core.log import log
from geminibridge.core.records import GenerationRecord, milliseconds
from geminibridge.core.secrets import may_be_secret
from geminibridge.core.trace import Trace, describe_masked
from geminibridge.dialects.shared.context import Context
from geminibridge.engine.submission import Submission
from geminibridge.policy.routing import MODEL_NAME
from geminibridge.server.inspection.capture import Capture
from geminibridge.state.client import Client

CLIENT_LEFT = 499
_PROGRAM = re.compile(r"[A-Za-z][\w.-]{0,23}(?=[/ ]|\Z)", re.ASCII)
_MAX_MESSAGE = 2000


@dataclass
class RequestSummary:
    client: str = "unknown"
    id: str = field(default_factory=lambda: new_id("req_"))
    began: float = field(default_factory=time.monotonic)
    route: str = "unknown"  # the rule, never the path: that is the caller's text
    unknown_path: str | None = None  # for the owner's eyes, and never for the log
    dialect: str = "openai"
    is_routine: bool = False  # discovery or monitoring
    status: int = CLIENT_LEFT
    token_holder: Client | None = None
    conversation_id: str | None = None  # the tool's own; only a launch's is read
    trace: Trace = field(default_factory=Trace)
    capture: Capture | None = None  # while the inspector is on
    refusal: BridgeError | None = None
    context: Context | None = None
    headers: dict[str, str] = field(default_factory=dict)  # what the guards add to the response

    def identify(self, client: Client) -> None:
        self.token_holder = client
        self.client = client.name

    @property
    def requested_model(self) -> str | None:
        return self.context.requested_model if self.context else None

    @property
    def outcome(self) -> str:
        if failure := self.failure:
            return failure.code
        return "cancelled" if self.status == CLIENT_LEFT else "ok"

    @property
    def submission(self) -> Submission | None:
        return self.context.submission if self.context else None

    @property
    def records(self) -> list[GenerationRecord]:
        return self.submission.records if self.submission and self.submission.is_billed else []

    @property
    def dropped_messages(self) -> int:
        return self.submission.dropped_messages if self.submission else 0

    @property
    def changes(self) -> list[str]:
        """Says what the bridge changed, with no text of the conversation."""
        waited = max((record.waited for record in self.records), default=0)
        changes = list(self.trace.changes)
        if masked := self.trace.masked_by_kind:
            changes.append(f"Secrets were masked: {describe_masked(masked)}.")
        if waited:
            changes.append(
                f"It waited {waited:.1f} seconds for the upstream's quota or overload to pass."
            )
        return changes

    @property
    def failure(self) -> BridgeError | None:
        """Returns the failure, also one that came after the status line."""
        return self.refusal or (self.submission.channel.failure if self.submission else None)

    def close(self) -> None:
        """Settles the status, and writes the request's line in the log."""
        fields: dict[str, object] = {}
        if records := self.records:
            usage = sum((record.usage or Usage() for record in records), Usage())
            if not self.failure and any(record.outcome == "cancelled" for record in records):
                self.status = CLIENT_LEFT
            fields = {
                "model": records[0].model,
                "provider": records[0].provider,
                "queue_wait_ms": milliseconds(records[0].queue_wait),
                "first_output_ms": milliseconds(records[0].first_output),
                "input_tokens": usage.input,
                "output_tokens": usage.output,
                "dropped_messages": self.dropped_messages or None,
            }
        write_log = log.debug if self.is_routine and not self.failure else log.info
        write_log(
            "request",
            id=self.id,
            route=self.route,
            status=self.status,
            error=self.failure.code if self.failure else None,
            cause=self.failure.cause if self.failure else None,
            field=self.failure.param if self.failure else None,
            client=self.client,
            asked=_loggable_model_name(self.requested_model),
            **fields,
            duration_ms=milliseconds(time.monotonic() - self.began),
        )


def program_in(user_agent: str | None) -> str:
    """Returns the first word of a User-Agent, which is safe to log.

    A web page cannot set that header, so the status page names itself in X-Bridge-Program.
    """
    program = _PROGRAM.match(user_agent or "")
    return program[0] if program else "unknown"


def _loggable_model_name(name: str | None) -> str | None:
    """Returns the model asked for, if it is safe to log.

    People paste prompts and keys into the wrong field.
    """
    if name and MODEL_NAME.fullmatch(name) and not may_be_secret(name):
        return name[:60]
    return None


def fields_of(summary: RequestSummary) -> Json:
    """Returns a request's row in the owner's lists."""
    elapsed = time.monotonic() - summary.began
    failure = summary.failure
    return {
        "time": time.time() - elapsed,
        "request_id": summary.id,
        "client": summary.client,
        "dialect": summary.dialect,
        "status": summary.outcome,
        "http_status": summary.status,
        "route": summary.route,
        "path": summary.unknown_path,
        "alias": summary.requested_model,
        "message": failure.message[:_MAX_MESSAGE] if failure else None,
        "dropped_messages": summary.dropped_messages,
        "changes": summary.changes,
        "duration_ms": milliseconds(elapsed),
        "attempts": [],
    }
