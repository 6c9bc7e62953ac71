"""From the name that a caller sends to the providers and models that may answer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from geminibridge.core.catalog import Catalog, ModelFacts
from geminibridge.core.conversation import Feature
from geminibridge.core.errors import InvalidRequest, ModelNotFound
from geminibridge.core.provider import Provider

# A model id ends up in a URL, a header and a settings file, so it has no room for tricks.
GEMINI_ID = re.compile(r"gemini-[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
MODEL_NAME = re.compile(r"(?=.{1,200}\Z)\w[\w.:@+-]*(/\w[\w.:@+-]*)*", re.ASCII)

_FEATURE_NAMES: dict[Feature, str] = {
    "completion": "chat",
    "vision": "images",
    "json": "structured output (response_format)",
    "insert": "fill-in-the-middle (suffix)",
    "stop": "stop sequences",
    "embedding": "embeddings",
    "working_directory": "the X-Working-Directory header, which is for acp providers",
}


@dataclass(frozen=True)
class Target:
    provider: Provider
    model: str
    facts: ModelFacts

    @property
    def features(self) -> frozenset[Feature]:
        return self.facts.features & self.provider.features


@dataclass(frozen=True)
class Route:
    name: str
    targets: tuple[Target, ...]  # the first choice, then its fallbacks

    @property
    def first(self) -> Target:
        return self.targets[0]

    def able_to(self, needs: set[Feature]) -> "Route":
        """Refuses what the first choice cannot do, and drops fallbacks that cannot."""
        if missing := sorted(needs - self.first.features):
            names = ", ".join(_FEATURE_NAMES.get(feature, feature) for feature in missing)
            raise InvalidRequest(
                f"The model {self.name} (provider {self.first.provider.name}) does not support "
                f"{names}. Leave that out, or pick another model.",
                param="model",
            )
        return Route(self.name, tuple(t for t in self.targets if needs <= t.features))


@dataclass(frozen=True)
class Alias:
    targets: tuple[str, ...]  # each a Gemini id or provider/model
    facts: ModelFacts | None = None  # overrides, for the first target
    catch_all: bool = False


class Router:
    def __init__(
        self,
        catalog: Catalog,
        providers: Mapping[str, Provider],
        *,
        default: Provider,
        embedder: Provider,
        aliases: Mapping[str, Alias],
    ) -> None:
        self.providers = providers
        self.default = default
        self._catalog = catalog
        self._embedder = embedder
        self._aliases = aliases

    def listed(self) -> list[Route]:
        names = dict.fromkeys([*self._catalog.listed(), *self._aliases])
        routes = [route for name in names if (route := self._route(name))]
        return [route for route in routes if self._works(route.first)]

    def resolve(self, spelled: str) -> Route:
        name = spelled.removesuffix(":latest")
        if MODEL_NAME.fullmatch(name):
            if route := self._route(name):
                return route
            for alias_name, alias in self._aliases.items():
                if alias.catch_all:
                    return self.resolve(alias_name)
        known = ", ".join(route.name for route in self.listed())
        shown = f"'{name}'" if MODEL_NAME.fullmatch(name) else "with that name"
        raise ModelNotFound(f"There is no model {shown}. Use one of: {known}.", param="model")

    def usual_targets(self) -> list[Target]:
        """Who could answer a chat request for a listed model, the default provider first."""
        targets = [target for route in self.listed() for target in route.targets]
        chatting = [target for target in targets if "completion" in target.features]
        return sorted(chatting, key=lambda target: target.provider is not self.default)

    def target(self, name: str) -> Target | None:
        bare = name.removeprefix("gemini/").removeprefix("models/")
        if GEMINI_ID.fullmatch(bare):
            facts = self._catalog.facts(bare)
            embeds = "embedding" in facts.features
            return Target(self._embedder if embeds else self.default, bare, facts)
        provider_name, _, model = name.partition("/")
        if model and provider_name in self.providers:
            provider = self.providers[provider_name]
            if facts_there := provider.facts_for(model, self._catalog):
                return Target(provider, model, facts_there)
        return None

    def _route(self, name: str) -> Route | None:
        alias = self._aliases.get(name) or Alias((name,))
        targets = [target for each in alias.targets if (target := self.target(each))]
        if not targets:
            return None
        if alias.facts is not None:
            first = targets[0]
            targets[0] = Target(first.provider, first.model, first.facts.updated(alias.facts))
        return Route(name, tuple(targets))

    def _works(self, target: Target) -> bool:
        """Embedding models are advertised only while there is a way to reach them."""
        if "completion" in target.features:
            return True
        problem = target.provider.readiness()
        return bool(target.features) and not (problem and problem.reason == "no_credentials")
