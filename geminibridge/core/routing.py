"""From the name that a caller sends to the providers and models that may answer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

from geminibridge.core import web
from geminibridge.core.catalog import Catalog, ModelFacts
from geminibridge.core.conversation import Feature
from geminibridge.core.errors import InvalidRequest, ModelNotFound
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.vendor_names import VendorNames

# A model id ends up in a URL, a header and a settings file, so it has no room for tricks.
GEMINI_ID = re.compile(r"(?:gemini|gemma)-[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
MODEL_NAME = re.compile(r"(?=.{1,200}\Z)\w[\w.:@+-]*(/\w[\w.:@+-]*)*", re.ASCII)

_VENDOR_PREFIX = re.compile(
    r"^((gemini|google|models|publishers|vertex_ai|openai)/)+", re.IGNORECASE
)
# Its provider's features say what it can do.
_UNKNOWN_MODEL = ModelFacts(context_tokens=32_768, features=frozenset(get_args(Feature)))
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

    @property
    def features(self) -> frozenset[Feature]:
        return self.facts.features & self.upstream.features


@dataclass(frozen=True)
class Route:
    """What a name leads to."""

    name: str
    targets: tuple[Target, ...]  # the first choice, then its fallbacks
    dimensions: int | None = None  # of embeddings, where the name implies a size
    searches: bool = False  # the name asks for web search

    @property
    def first(self) -> Target:
        return self.targets[0]

    def able_to(self, needs: set[Feature]) -> "Route":
        """Refuses what the first choice cannot do, and drops fallbacks that cannot."""
        if missing := sorted(needs - self.first.features):
            names = ", ".join(_FEATURE_NAMES.get(feature, feature) for feature in missing)
            raise InvalidRequest(
                f"The model {self.name} (provider {self.first.upstream.name}) does not support "
                f"{names}. Leave that out, or pick another model.",
                cause=f"the model does not support {names}",
                param="model",
            )
        return replace(self, targets=tuple(t for t in self.targets if needs <= t.features))


@dataclass(frozen=True)
class Alias:
    """A name that the bridge or the user has declared."""

    targets: tuple[str, ...]  # each a Gemini id or provider/model
    facts: ModelFacts | None = None  # overrides, for the first target
    catch_all: bool = False
    searches: bool = False


class Router:
    """A bare model id goes to the first of `defaults` that can do that model's kind of work."""

    def __init__(
        self,
        catalog: Catalog,
        upstreams: Mapping[str, Upstream],
        *,
        defaults: Sequence[str],
        aliases: Mapping[str, Alias],
        vendor_names: VendorNames | None = None,
    ) -> None:
        self._vendor_names = vendor_names
        self._reported: dict[str, Mapping[str, ModelFacts]] = {}  # by providers of other models
        self.upstreams = upstreams
        self.defaults = [upstreams[name] for name in defaults]
        self._catalog = catalog
        self._aliases = aliases
        self._catch_all = next((name for name, alias in aliases.items() if alias.catch_all), None)
        self._list()

    def learn(self, upstream: str, models: Mapping[str, ModelFacts]) -> None:
        """Takes in a provider's own list. No Gemini name that is listed stops being so."""
        if self.upstreams[upstream].serves_gemini:
            for name, facts in models.items():
                self._catalog.learn(name, facts)
        else:
            self._reported[upstream] = models
        self._list()

    def listed(self) -> list[Route]:
        """Models other than chat models are advertised only while there is a way to reach them."""
        reachable = {each.name for each in self.defaults if each.has_credentials()}
        return [
            route
            for route in self._listed.values()
            if "completion" in route.first.features
            or route.first.upstream.name in reachable
            or not GEMINI_ID.fullmatch(route.name)
            or route.name in self._aliases
        ]

    def chat_upstreams(self) -> list[Upstream]:
        """Those that a listed chat model can reach, the default first."""
        named = {
            target.upstream.name: target.upstream
            for route in self._listed.values()
            for target in route.targets
            if "completion" in target.features
        }
        return sorted(named.values(), key=lambda upstream: upstream is not self.defaults[0])

    def providers(self) -> dict[str, Provider]:
        return {name: each.built for name, each in self.upstreams.items() if each.built}

    def resolve(self, spelled: str) -> Route:
        spelled = spelled.strip()
        name = spelled.removesuffix(":latest")
        is_name = MODEL_NAME.fullmatch(name)
        listed = (
            self._listed.get(spelled)
            or self._listed.get(name)
            or self._listed.get(f"{name}:latest")
        )
        if is_name and not listed and name.endswith(web.SUFFIX):
            return replace(self.resolve(name.removesuffix(web.SUFFIX)), name=name, searches=True)
        if is_name and (route := listed or self._route(name)):
            return route
        if is_name and self._catch_all:
            return self._listed[self._catch_all]
        if is_name and self._vendor_names and (meant := self._vendor_names.meaning(name)):
            model, dimensions = meant
            return Route(name, self.resolve(model).targets, dimensions)
        shown = f"'{name}'" if is_name else "with that name"
        raise self.not_found(f"There is no model {shown}.")

    def resolve_for_task(self, spelled: str, feature: Feature) -> Route:
        """OpenAI's names, and no name, mean the model that the settings give for that work."""
        if spelled.endswith(web.SUFFIX) and spelled not in self._listed:
            bare = spelled.removesuffix(web.SUFFIX)
            return replace(self.resolve_for_task(bare, feature), searches=True)
        alias, names = self._aliases.get(spelled), self._vendor_names
        is_users_own = alias is not None and alias.facts is not None
        if names and not is_users_own and (not spelled or names.is_vendors(spelled)):
            routes = [self.resolve(model) for model in names.task_models[feature]]
            targets = tuple(target for route in routes for target in route.targets)
            return Route(routes[0].name, targets)
        return self.resolve(spelled)

    def not_found(self, reason: str) -> ModelNotFound:
        known = ", ".join(route.name for route in self.listed())
        return ModelNotFound(f"{reason} Use one of: {known}.", param="model")

    def target(self, name: str) -> Target | None:
        upstream_name, _, model = name.partition("/")
        upstream = self.upstreams.get(upstream_name)
        bare = name if upstream and upstream_name != "gemini" else _VENDOR_PREFIX.sub("", name)
        bare = bare if GEMINI_ID.fullmatch(bare) else bare.lower()
        if GEMINI_ID.fullmatch(bare):
            facts = self._catalog.facts(bare)
            able = (each for each in self.defaults if facts.features & each.features)
            return Target(next(able, self.defaults[0]), bare, facts)
        if upstream is None or not MODEL_NAME.fullmatch(model):
            return None
        if not upstream.serves_gemini:
            reported = self._reported.get(upstream_name, {})
            known = reported.get(model) or reported.get(f"{model}:latest") or _UNKNOWN_MODEL
            return Target(upstream, model, self._catalog.facts(name, model, unknown=known))
        if GEMINI_ID.fullmatch(model):
            return Target(upstream, model, self._catalog.facts(name, model))
        return None

    def _list(self) -> None:
        names = dict.fromkeys([*self._catalog.listed(), *self._aliases])
        self._listed = {name: route for name in names if (route := self._route(name))}
        for upstream, models in self._reported.items():
            for name in models:
                if name not in self._listed and (target := self.target(f"{upstream}/{name}")):
                    self._listed[name] = Route(name, (target,))
        self.known_models = {
            each.model for route in self._listed.values() for each in route.targets
        }

    def _route(self, name: str) -> Route | None:
        alias = self._aliases.get(name) or Alias((name,))
        targets = [target for each in alias.targets if (target := self.target(each))]
        if not targets:
            return None
        if alias.facts is not None:
            targets[0] = replace(targets[0], facts=targets[0].facts.updated(alias.facts))
        return Route(name, tuple(targets), searches=alias.searches)
