"""What `connect` and `launch` tell a tool about its model, and whether that model can serve it."""

from dataclasses import replace

from geminibridge.clients import Blanks, Integration
from geminibridge.config.setup import Setup
from geminibridge.core.errors import ModelNotFound
from geminibridge.core.routing import Route, Target
from geminibridge.wiring.engine import build_discovery, build_engine


def blanks_for(setup: Setup, url: str, secret: str, model: str | None) -> Blanks:
    """Returns the blanks, with the facts of the model that will answer the secret's client."""
    client = setup.state.clients.holder_of(secret.encode())
    model = (client.model if client else None) or model or setup.settings.flash_model
    blanks, target = Blanks(url, secret, model, vertex=setup.uses_vertex), _target(setup, model)
    return blanks.with_facts_of(target) if target else blanks


def route_problem(setup: Setup, integration: Integration, model: str | None) -> str | None:
    """Says why the model's route cannot serve the tool, if it cannot."""
    named = (each for each in setup.state.clients.all() if each.name.lower() == integration.name)
    model = next((each.model for each in named), None) or model or setup.settings.flash_model
    if not (target := _target(setup, model)):
        return None
    needs = {"completion", "tools"} if integration.is_agent else {"completion"}
    if needs <= target.features:
        return None
    lack = "call tools" if "completion" in target.features else "chat"
    return (
        f"{integration.title} needs a model that can {lack}, and {model} (provider "
        f"{target.upstream.name}) cannot. Pick another with --model, or change BACKEND."
    )


def route_for(setup: Setup, model: str) -> Route:
    """Resolves a name as the bridge would, without the fallbacks."""
    # A project's own FALLBACK_MODELS may name models that the bridge does not have.
    setup = replace(setup, settings=setup.settings.model_copy(update={"fallback_models": ()}))
    router = build_engine(setup).router
    build_discovery(setup, router)  # it gives the router the lists that the bridge last fetched
    return router.resolve(model)


def _target(setup: Setup, model: str) -> Target | None:
    try:
        return route_for(setup, model).first
    except ModelNotFound:
        return None  # a running bridge may have learnt the name from an upstream
