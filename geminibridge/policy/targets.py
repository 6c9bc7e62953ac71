"""What a model name leads to: a first choice and its fallbacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Effort, Feature
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.keys import Cooldown
from geminibridge.core.learned import Entry, LearnedState, Scope
from geminibridge.core.provider import Upstream

_FEATURE_NAMES: dict[Feature, str] = {
    "completion": "chat",
    "vision": "images",
    "json": "structured output (response_format)",
    "insert": "fill-in-the-middle (suffix)",
    "embedding": "embeddings",
    "search": "web search",
    "pictures": "making pictures",
    "timestamps": "timestamps (srt, vtt and verbose_json)",
    "links": "media by address",
    "working_directory": "the X-Working-Directory header, which is for acp providers",
}


@dataclass(frozen=True)
class Target:
    """One model at one provider."""

    upstream: Upstream
    model: str
    facts: ModelFacts
    # When a fallback is tried: after any failure, after a quota or an overload, or only once a
    # free key has nothing left of the first choice.
    tried_after: Literal["failure", "busy", "free quota"] = "failure"
    is_provider_named: bool = False  # it was given as provider/model, and not by a bare id

    @cached_property
    def features(self) -> frozenset[Feature]:
        return self.facts.features & self.upstream.features

    @property
    def is_for_chat(self) -> bool:
        return "completion" in self.features and "pictures" not in self.features

    @classmethod
    def of(cls, upstream: Upstream) -> "Target":
        """Returns the target for a call that is about no model."""
        return cls(upstream, "", ModelFacts())

    @property
    def learned(self) -> LearnedState:
        return self.upstream.provider.ring.learned

    def scope_of(self, request: Scope) -> Scope:
        return request._replace(model=self.model)

    def spent_quotas(self, request: Scope) -> list[Entry[Cooldown]]:
        """Returns why no key has quota for such a request at this model, if none has."""
        provider = self.upstream.built
        return provider.ring.spent_quotas(self.scope_of(request)) if provider else []

    def relays(self, api: str) -> bool:
        return self.upstream.native_api == api


@dataclass(frozen=True)
class Route:
    """What a name leads to."""

    name: str
    targets: tuple[Target, ...]  # the first choice, then its fallbacks
    dimensions: int | None = None  # of embeddings, where the name implies a size
    searches: bool = False  # the name asks for web search
    effort: Effort | None = None  # or for so much thinking
    free_models: Sequence[str] = ()  # that the owner could name as fallbacks

    @classmethod
    def to(cls, target: Target) -> "Route":
        """Returns the route to one target, with no fallback."""
        return cls(target.model, (target,))

    @property
    def first(self) -> Target:
        return self.targets[0]

    def require(self, target: Target, needs: set[Feature]) -> None:
        """Raises unless the target can do all that a request needs."""
        if missing := sorted(needs - target.features):
            names = ", ".join(_FEATURE_NAMES.get(feature, feature) for feature in missing)
            raise InvalidRequest(
                f"The model {self.name} (provider {target.upstream.name}) does not support "
                f"{names}. Leave that out, or pick another model.",
                cause=f"the model does not support {names}",
                param="model",
            )
