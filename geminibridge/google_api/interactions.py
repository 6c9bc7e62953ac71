"""The requests of the Interactions API, in which Google keeps the conversation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from geminibridge.core.conversation import Tier
from geminibridge.core.events import FinishReason
from geminibridge.core.requests import Call, RelayedGeneration
from geminibridge.core.rewriting import Rewrite, rewrite_conversation
from geminibridge.google_api.fields import pop_list
from geminibridge.google_api.text import rewrite_body
from geminibridge.vendors import GEMINI_API

COMPLETED = "interaction.completed"


@dataclass(frozen=True, kw_only=True)
class CreateInteraction(RelayedGeneration):
    """One turn. Its outline has all of its input in one message."""

    api: ClassVar[str] = GEMINI_API
    agent: str  # empty if it names a model
    streamed: bool
    is_stored: bool
    is_background: bool
    names_environment: bool

    @property
    def outlives_caller(self) -> bool:
        """Only the end tells the cost of media, or of an answer that can be fetched later."""
        return self.is_stored or not self.outline.has_estimable_tokens

    def rewrite_text(self, rewrite: Rewrite) -> Self:
        """The outline may be sent too, to count the input."""
        body = rewrite_body(self.body, rewrite)
        return replace(self, body=body, outline=rewrite_conversation(self.outline, rewrite))

    def without_oldest_turns(self, count: int) -> Self:
        raise AssertionError("the history window never leaves out a conversation's only message")

    def with_system_text(self, text: str) -> Self:
        earlier = self.body.get("system_instruction")
        system = f"{earlier}\n\n{text}" if earlier else text
        return replace(self, body=self.body | {"system_instruction": system})

    def with_search(self) -> Self:
        body = dict(self.body)
        body["tools"] = [*pop_list(body, "tools"), {"type": "google_search"}]
        return replace(self, body=body)

    def with_tier(self, tier: Tier) -> Self:
        body = dict(self.body)
        body.pop("serviceTier", None)
        outline = replace(self.outline, tier=tier)
        return replace(self, body=body | {"service_tier": tier}, outline=outline)

    def with_thinking(self, setting: str | int) -> Self:
        if not isinstance(setting, str):
            return self  # this API has levels, and no budgets
        body = dict(self.body)
        config = body.pop("generationConfig", None) or body.get("generation_config") or {}
        body["generation_config"] = config | {"thinking_level": setting}
        return replace(self, body=body)


@dataclass(frozen=True, kw_only=True)
class InteractionCall(Call[FinishReason]):
    """A call about an interaction that exists. Google's reply comes as chunks."""

    id: str


@dataclass(frozen=True, kw_only=True)
class GetInteraction(InteractionCall):
    query: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class StreamInteraction(InteractionCall):
    """Plays its events again, or those after the query's `last_event_id`."""

    query: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class CancelInteraction(InteractionCall):
    pass


@dataclass(frozen=True, kw_only=True)
class DeleteInteraction(InteractionCall):
    pass
