"""The requests that name a model in their path: to generate, to embed and to count."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from geminibridge.core.conversation import Json, Tier
from geminibridge.core.events import Usage
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.requests import Call, RelayedEmbedding, RelayedGeneration
from geminibridge.core.rewriting import Rewrite
from geminibridge.google_api.fields import pop_list, pop_object
from geminibridge.google_api.text import rewrite_body
from geminibridge.vendors import GEMINI_API


def prompt_in(body: Json) -> CacheablePrompt:
    """Returns the part of a generateContent body that Google may cache."""
    fields = dict(body)
    system = pop_list(fields, "systemInstruction", "system_instruction")
    return CacheablePrompt(pop_list(fields, "tools"), system, pop_list(fields, "contents"))


class RewritableBody:
    """Lets a step rewrite the text of a request that has a `body`."""

    def rewrite_text(self: Any, rewrite: Rewrite) -> Any:
        return replace(self, body=rewrite_body(self.body, rewrite))


@dataclass(frozen=True)
class GenerateContent(RewritableBody, RelayedGeneration):
    api: ClassVar[str] = GEMINI_API
    streamed: bool = field(kw_only=True)

    @property
    def can_join_replies(self) -> bool:
        return self.streamed and self.candidates == 1

    def prompt(self) -> CacheablePrompt:
        return prompt_in(self.body)

    def without_oldest_turns(self, count: int) -> Self:
        return replace(self, body=self.body | {"contents": self.body["contents"][count:]})

    def with_system_text(self, text: str) -> Self:
        body = dict(self.body)
        system = pop_object(body, "systemInstruction", "system_instruction")
        system["parts"] = [*pop_list(system, "parts"), {"text": text}]
        return replace(self, body=body | {"systemInstruction": system})

    def with_search(self) -> Self:
        body = dict(self.body)
        body["tools"] = [*pop_list(body, "tools"), {"googleSearch": {}}]
        if self.outline.tools:  # Google wants this for a search beside functions
            tool_config = pop_object(body, "toolConfig", "tool_config")
            body["toolConfig"] = tool_config | {"includeServerSideToolInvocations": True}
        return replace(self, body=body)

    def with_tier(self, tier: Tier) -> Self:
        body = dict(self.body)
        body.pop("service_tier", None)
        outline = replace(self.outline, tier=tier)
        return replace(self, body=body | {"serviceTier": tier}, outline=outline)

    def with_thinking(self, setting: str | int) -> Self:
        body = dict(self.body)
        config = pop_object(body, "generationConfig", "generation_config")
        stated = pop_object(config, "thinkingConfig")
        thinking = {name: value for name, value in stated.items() if name == "includeThoughts"}
        thinking["thinkingLevel" if isinstance(setting, str) else "thinkingBudget"] = setting
        body["generationConfig"] = config | {"thinkingConfig": thinking}
        return replace(self, body=body)


@dataclass(frozen=True)
class EmbedContent(RewritableBody, RelayedEmbedding):
    api: ClassVar[str] = GEMINI_API
    is_batch: bool = field(kw_only=True)


@dataclass(frozen=True, kw_only=True)
class CountTokens(RewritableBody, Call[Json]):
    """A caller's own countTokens request. The result is Google's reply."""

    body: Json = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class CountInput(RewritableBody, Call[Usage]):
    """Counts the input of the body of a generation, an embedding or a cache."""

    body: Json = field(repr=False)
