"""From the name that a caller sends to the providers and models that may answer."""

import difflib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import get_args

from geminibridge.core.catalog import Catalog, ModelFacts
from geminibridge.core.conversation import Feature
from geminibridge.core.errors import ModelNotFound, SetupError
from geminibridge.core.events import Usage
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.secrets import may_be_secret
from geminibridge.core.trace import note_change
from geminibridge.policy.decorated_names import (
    WITH_OPTION_SUFFIX,
    apply_decorations,
    candidate_names,
)
from geminibridge.policy.naming import Alias, Naming
from geminibridge.policy.targets import Route, Target

MAX_NAME = 200
MODEL_NAME = re.compile(r"(?=.{1,200}\Z)\w[\w.:@+-]*(/\w[\w.:@+-]*)*", re.ASCII)
# Its provider's features say what it can do.
_UNKNOWN_MODEL = ModelFacts(context_tokens=32_768, features=frozenset(get_args(Feature)))
_SEARCH_SUFFIX = ":search"


class Router:
    """Turns a model name into a route.

    A bare model id goes to the first of `defaults` that can do that model's kind of work.
    """

    def __init__(
        self,
        catalog: Catalog,
        upstreams: Mapping[str, Upstream],
        *,
        defaults: Sequence[str],
        naming: Naming,
        default_model: str,
    ) -> None:
        self.default_model = default_model
        self._reported: dict[str, Mapping[str, ModelFacts]] = {}  # by providers of other models
        self.upstreams = upstreams
        self.defaults = [upstreams[name] for name in defaults]
        self.catalog = catalog
        self.set_naming(naming)

    def set_naming(self, naming: Naming) -> None:
        """Takes in new aliases and fallbacks, as when the settings have changed."""
        self._aliases = naming.aliases
        self._name_rules = naming.rules
        self._fallbacks = naming.fallbacks
        self._free_models = naming.free_models
        catch_alls = [name for name, alias in self._aliases.items() if alias.catch_all]
        self._catch_all = catch_alls[0] if catch_alls else None
        self._rebuild_routes()

    def learn(self, upstream: str, models: Mapping[str, ModelFacts]) -> None:
        """Takes in a provider's own list. It never removes a name from the catalog."""
        if self.upstreams[upstream].serves_catalog:
            for name, facts in models.items():
                self.catalog.learn(name, facts)
        else:
            self._reported[upstream] = models
        self._rebuild_routes()

    def listed(self) -> list[Route]:
        """Returns the routes to advertise.

        Models other than chat models are advertised only while there is a way to reach them.
        """
        usable_features = {upstream.name: upstream.usable_features() for upstream in self.defaults}

        def is_advertised(route: Route) -> bool:
            if "completion" in route.first.features:
                return True
            if route.first.features & usable_features.get(route.first.upstream.name, frozenset()):
                return True
            return route.name in self._aliases or not self._name_rules.is_model_id(route.name)

        return [route for route in self._routes.values() if is_advertised(route)]

    def chat_upstreams(self) -> list[Upstream]:
        """Returns the upstreams that a listed chat model can reach, the default first."""
        by_name = {
            target.upstream.name: target.upstream
            for route in self._routes.values()
            for target in route.targets
            if "completion" in target.features
        }
        return sorted(by_name.values(), key=lambda upstream: upstream is not self.defaults[0])

    @property
    def direct(self) -> Upstream:
        """The first default that is reached with no agent between, and so serves every call."""
        for upstream in self.defaults:
            if upstream.is_direct:
                return upstream
        return self.defaults[-1]

    def default_route(self) -> Route:
        return self.resolve(self.default_model)

    def providers(self) -> dict[str, Provider]:
        """Returns the providers that have been built so far, by name."""
        return {name: upstream.built for name, upstream in self.upstreams.items() if upstream.built}

    def resolve(self, requested_name: str) -> Route:
        """Returns the route of the known model in a name, whatever decorates it."""
        name = requested_name.strip()
        if route := self._resolve_whole(name):
            return route
        if len(name) <= MAX_NAME:
            for candidate, decorations in candidate_names(name):
                if route := self._resolve_part(candidate, name):
                    return apply_decorations(route, decorations)
        if self._catch_all:
            return self._routes[self._catch_all]
        description = f"'{name}'" if MODEL_NAME.fullmatch(name) else "with that name"
        raise self.not_found(f"There is no model {description}.")

    def first_choice(self, requested_name: str) -> Target | None:
        """Returns the target that would be asked first, or None for an unknown name."""
        with suppress(ModelNotFound):
            return self.resolve(requested_name).first
        return None

    def _resolve_whole(self, requested_name: str) -> Route | None:
        """Resolves a name that has nothing around it but a known suffix, such as `:search`."""
        name = requested_name.removesuffix(":latest")
        if not MODEL_NAME.fullmatch(name):
            return None
        for spelling in (requested_name, name, f"{name}:latest"):
            if spelling in self._routes:
                return self._routes[spelling]
        if name.endswith(_SEARCH_SUFFIX):
            plain_route = self.resolve(name.removesuffix(_SEARCH_SUFFIX))
            return replace(plain_route, name=name, searches=True)

        route = self._build_route(name) or self._substitute_route(name)
        if route is None or not route.first.upstream.serves_catalog:
            return route
        # An id may end in anything, so a last word counts only where it follows a known model.
        if suffixed := WITH_OPTION_SUFFIX.fullmatch(name):
            stem_route = self._resolve_whole(suffixed["stem"])
            if stem_route and self.knows(stem_route.first):
                return apply_decorations(stem_route, [suffixed["option"]])
        names_provider = name.startswith(f"{route.first.upstream.name}/")
        if names_provider or route.first.model in self.catalog:
            return route
        return None if self._name_rules.may_be_local(name) else route

    def _substitute_route(self, name: str) -> Route | None:
        """Routes another vendor's name to the catalog's nearest model. A catch-all comes first."""
        if self._catch_all:
            return None
        substitute = self._name_rules.substitute(name)
        if not substitute or self._name_rules.may_be_local(name):
            return None
        model, dimensions = substitute
        alias = self._aliases.get(model) or Alias((model,), steps_down=True)
        route = self._build_route(name, alias)
        return replace(route, dimensions=dimensions) if route else None

    def _resolve_part(self, part: str, name: str) -> Route | None:
        """Resolves one part of a decorated name, unless taking it for the model is a guess."""
        as_an_id = part.lower().replace(" ", "-")  # people copy the name that a page shows
        route = self._routes.get(as_an_id) or self._resolve_whole(part)
        if route is None or not route.first.upstream.serves_catalog:
            return route
        # After a name with a version, as in `other3:fast`, a plain word is only that model's tag.
        is_tag = part.isalpha() and re.search(r"\d", name.partition(part)[0])
        is_guess = is_tag or self._name_rules.may_be_local(name) or not self.knows(route.first)
        return None if is_guess else route

    def knows(self, target: Target) -> bool:
        """Says whether a list has the model, and it does not merely look like an id."""
        return target.model in self.catalog or target.facts.is_priced

    def resolve_chat(
        self, requested_name: str, pinned: str | None, *, is_typing: bool = False
    ) -> Route:
        """Resolves a name for a client whose chat may be pinned to one model."""
        if not pinned:
            route = self.resolve(requested_name)
            if route.first.model not in requested_name:
                note_change(f"The model's name was mapped to {route.first.model}.")
            return route
        pinned_route = self.resolve(pinned)
        try:
            requested = self.resolve(requested_name)
        except ModelNotFound:
            requested = pinned_route
        if not requested.first.is_for_chat:
            return requested
        # Typing keeps a cheaper model of the same vendor, so that it does not spend the chat's day.
        if is_typing and _is_cheaper(requested.first, pinned_route.first):
            return requested
        note_change(f"This client's chat is pinned to {pinned_route.name}.")
        return replace(
            pinned_route,
            searches=pinned_route.searches or requested.searches,
            effort=pinned_route.effort or requested.effort,
        )

    def check_pin(self, model: str) -> None:
        """Refuses a model that could not answer all of a client's chat."""
        if doubt := self.doubt_about(model):
            raise SetupError(
                f"{doubt} `geminibridge models` lists them. Declare one that is too new for that "
                "list in geminibridge.toml."
            )
        if not self.resolve(model).first.is_for_chat:
            raise SetupError("The model must be a chat model. `geminibridge models` lists them.")

    def doubt_about(self, name: str) -> str | None:
        """Says why a name that the owner has typed is likely to fail, and what may be meant."""
        with suppress(ModelNotFound):
            if self._is_listed(self.resolve(name)):
                return None
        if not MODEL_NAME.fullmatch(name) or may_be_secret(name):
            return "There is no model with that name."
        provider_names = [
            f"{upstream}/{model}" for upstream, models in self._reported.items() for model in models
        ]
        similar = difflib.get_close_matches(name, [*self._routes, *provider_names], n=1)
        guess = f" Did you mean {similar[0]}?" if similar else ""
        return f"There is no model named {name} in any list.{guess}"

    def _is_listed(self, route: Route) -> bool:
        """Says whether the owner's settings or a list has the model, or there is no list to ask."""
        target = route.first
        if target.model in self.known_models or target.model in self.catalog:
            return True
        if target.upstream.serves_catalog:
            return False
        reported = self._reported.get(target.upstream.name)
        is_declared = f"{target.upstream.name}/{target.model}" in self.catalog
        return is_declared or not reported or f"{target.model}:latest" in reported

    def resolve_for_task(self, name: str, feature: Feature) -> Route:
        """Resolves a name for a picture, speech or a transcript, where the name may be left out."""
        if self._has_search_suffix(name):
            plain_route = self.resolve_for_task(name.removesuffix(_SEARCH_SUFFIX), feature)
            return replace(plain_route, searches=True)
        alias = self._aliases.get(name)
        is_declared_by_user = alias is not None and alias.facts is not None
        if is_declared_by_user:
            return self.resolve(name)
        substitutes = self._name_rules.substitutes_for_task(name, feature)
        if not substitutes:
            return self.resolve(name)
        routes = [self.resolve(model) for model in substitutes]
        targets = tuple(target for route in routes for target in route.targets)
        return Route(routes[0].name, targets)

    def _has_search_suffix(self, name: str) -> bool:
        if not name.endswith(_SEARCH_SUFFIX) or name in self._routes:
            return False
        # The pattern bounds a name's length, and so how many suffixes there can be to remove.
        return name == _SEARCH_SUFFIX or MODEL_NAME.fullmatch(name) is not None

    def not_found(self, reason: str) -> ModelNotFound:
        """Returns the error for an unknown model, which lists the known ones."""
        known = ", ".join(route.name for route in self.listed())
        return ModelNotFound(f"{reason} Use one of: {known}.", param="model")

    def target(self, name: str) -> Target | None:
        """Returns the target for a catalog id or for provider/model, or None if it is neither."""
        if model_id := self._name_rules.model_id(name, self.upstreams):
            facts = self.catalog.facts(model_id)
            return _priced_target(self._default_upstream_for(facts), model_id, facts)

        upstream_name, _, model = name.partition("/")
        upstream = self.upstreams.get(upstream_name)
        if upstream is None or not MODEL_NAME.fullmatch(model):
            return None
        if not upstream.serves_catalog:
            reported = self._reported.get(upstream_name, {})
            base_facts = reported.get(model) or reported.get(f"{model}:latest") or _UNKNOWN_MODEL
            facts = self.catalog.facts(name, model, unknown=base_facts)
        elif self._name_rules.is_model_id(model):
            facts = self.catalog.facts(name, unknown=self.catalog.facts(model))
        else:
            return None
        return replace(_priced_target(upstream, model, facts), is_provider_named=True)

    def _default_upstream_for(self, facts: ModelFacts) -> Upstream:
        """Returns the first default that can do this model's kind of work."""
        for upstream in self.defaults:
            if facts.features & upstream.features:
                return upstream
        return self.defaults[0]

    def _rebuild_routes(self) -> None:
        """Builds the route of each listed name: the catalog's, the aliases, and providers' own."""
        routes: dict[str, Route] = {}
        for name in dict.fromkeys([*self.catalog.listed(), *self._aliases]):
            if route := self._build_route(name):
                routes[name] = route
        for upstream_name, models in self._reported.items():
            for name in models:
                if name in routes:
                    continue
                if target := self.target(f"{upstream_name}/{name}"):
                    routes[name] = Route(name, (target,))
        self._routes = routes
        self.known_models = {target.model for route in routes.values() for target in route.targets}

    def _build_route(self, name: str, alias: Alias | None = None) -> Route | None:
        """Builds the route of an alias, or of a model's own name, with its fallbacks."""
        alias = alias or self._aliases.get(name) or Alias((name,))
        targets = self._targets_named(alias.targets)
        if not targets:
            return None
        if alias.facts is not None:
            targets[0] = replace(targets[0], facts=targets[0].facts.updated(alias.facts))
        if not (targets[0].is_for_chat and targets[0].upstream.serves_catalog):
            return Route(name, tuple(targets), searches=alias.searches)

        for fallback in self._targets_named(self._fallbacks):
            _add_if_new(targets, replace(fallback, tried_after="busy"))
        if alias.steps_down:
            for fallback in self._targets_named(self._free_models):
                _add_if_new(targets, replace(fallback, tried_after="free quota"))
        return Route(name, tuple(targets), searches=alias.searches, free_models=self._free_models)

    def _targets_named(self, names: Sequence[str]) -> list[Target]:
        """Returns the names' targets, without the names that lead nowhere."""
        targets = [self.target(name) for name in names]
        return [target for target in targets if target]


def _priced_target(upstream: Upstream, model: str, facts: ModelFacts) -> Target:
    return Target(upstream, model, facts.published_at(partial(upstream.published_cost, model)))


def _add_if_new(targets: list[Target], new: Target) -> None:
    if not any(target.upstream is new.upstream and target.model == new.model for target in targets):
        targets.append(new)


def _is_cheaper(target: Target, other: Target) -> bool:
    """Says whether both are the catalog's models, and the first costs less for a short request."""
    if not (target.upstream.serves_catalog and other.upstream.serves_catalog):
        return False
    sample = Usage(input=1000, output=100)
    cost = target.facts.cost(sample)
    other_cost = other.facts.cost(sample)
    if cost is None or other_cost is None:
        return False
    return cost < other_cost
