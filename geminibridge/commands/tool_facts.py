"""Checks the model that a tool is to use, and finds the facts to tell the tool about it."""

from dataclasses import replace

from geminibridge.clients import Blanks, Integration
from geminibridge.config.setup import Setup
from geminibridge.core.errors import ModelNotFound, SetupError
from geminibridge.core.routing import MODEL_NAME, Route, Target
from geminibridge.wiring.engine import build_discovery, build_engine


def check_spelling(model: str | None) -> None:
    if model and not MODEL_NAME.fullmatch(model):
        raise SetupError("--model is not a model name. `geminibridge status` lists them.")


def check_pin(setup: Setup, model: str) -> None:
    """Refuses a model that could not answer all of a client's chat."""
    try:
        target = _route_for(setup, model).first
    except ModelNotFound as error:
        raise SetupError(error.message) from None
    if not target.is_for_chat:
        raise SetupError("--model must be a chat model. `geminibridge status` lists them.")


def unknown_model_warning(setup: Setup, model: str) -> str | None:
    """Warns of a name that these settings lack. A running bridge may know it all the same."""
    if _target(setup, model):
        return None
    return f"Warning: no model named {model} is known here. `geminibridge status` lists the models."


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


def _route_for(setup: Setup, model: str) -> Route:
    """Resolves a name as the bridge would, without the fallbacks."""
    # A project's own FALLBACK_MODELS may name models that the bridge does not have.
    setup = replace(setup, settings=setup.settings.model_copy(update={"fallback_models": ()}))
    router = build_engine(setup).router
    build_discovery(setup, router)  # it gives the router the lists that the bridge last fetched
    return router.resolve(model)


def _target(setup: Setup, model: str) -> Target | None:
    try:
        return _route_for(setup, model).first
    except ModelNotFound:
        return None  # a running bridge may have learnt the name from an upstream
