"""What differs from one agent to another, with ACP's own rules as the defaults."""

from abc import abstractmethod
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from pathlib import Path

from geminibridge.config.routes_file import AcpSpec
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Conversation, Json
from geminibridge.core.errors import BridgeError, KeyRefused, ModelError
from geminibridge.core.events import FinishReason, TextDelta, ThoughtDelta, Usage
from geminibridge.core.records import Attempt
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.pool import Launcher
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.shared import network
from geminibridge.providers.shared.failures import count_of, expecting_shape, finish_reason, text_of
from geminibridge.providers.shared.refusals import reason_in

AUTH_REQUIRED = -32000
_REASONS: dict[str, FinishReason] = {
    "end_turn": "stop",
    "max_tokens": "length",
    "max_turn_requests": "length",
    "refusal": "content_filter",
}


class AgentLauncher(Launcher):
    how_to_sign_in = "Sign in with its own command."

    def __init__(self, spec: AcpSpec, setup: Setup) -> None:
        self.spec = spec
        self._setup = setup

    def variables(self) -> dict[str, str]:
        return network.child_variables(self._setup.settings) | self._setup.snapshot.values(
            self.spec.env
        )

    def is_signed_in(self) -> bool:
        return True  # as far as can be told without asking it

    def generation_config(
        self, conversation: Conversation, attempt: Attempt
    ) -> AbstractContextManager[Json]:
        """Gives the model's settings for the length of one attempt. ACP itself has none."""
        return nullcontext({})

    @abstractmethod
    def session(
        self, worker: Worker, model: str, project: Path | None, config: Json
    ) -> AbstractAsyncContextManager[str]:
        """Opens a session in an empty folder, so that no project's settings or hooks load."""

    def output_in(self, update: Json) -> TextDelta | ThoughtDelta:
        """Returns an update's text or thought, which is empty for other updates."""
        kind = update.get("sessionUpdate")
        with expecting_shape(self.name):
            if kind == "agent_message_chunk":
                return TextDelta(text_of(update["content"].get("text")))
            if kind == "agent_thought_chunk" and not (update.get("_meta") or {}).get("retry"):
                return ThoughtDelta(text_of(update["content"].get("text")))
        return TextDelta("")

    def usage_in(self, result: Json) -> Usage | None:
        prompt, answer, cached, stored, thoughts, total = token_counts(result)
        if prompt + cached + stored + answer == total:  # some count the cache apart
            prompt += cached + stored
        usage = Usage(prompt, answer, min(cached, prompt), min(thoughts, answer))
        return usage if usage.total else None

    def finish_reason(self, result: Json, config: Json) -> FinishReason:
        return finish_reason(self.name, result.get("stopReason") or "", _REASONS)

    def translate(self, error: AgentError) -> BridgeError:
        reason = reason_in(error.message)
        if error.code == AUTH_REQUIRED:
            return KeyRefused(f"{self.name} is not signed in: {reason} {self.how_to_sign_in}")
        return ModelError(f"{self.name} failed: {reason}", cause="the agent reported an error")


def token_counts(result: Json) -> list[int]:
    counts = result.get("usage") or {}
    kinds = ("input", "output", "cachedRead", "cachedWrite", "thought", "total")
    return [count_of(counts.get(f"{kind}Tokens")) for kind in kinds]
