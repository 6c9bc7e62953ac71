"""What commands can tell of a model's name from the settings, without a running bridge."""

import difflib
from functools import cache

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.policy.routing import MODEL_NAME, Router
from geminibridge.settings import Settings
from geminibridge.tools import Integration, TemplateVars
from geminibridge.vendors import DEFAULT_MODEL
from geminibridge.wiring.discovery import build_discovery
from geminibridge.wiring.router import build_router


@cache
def router_for(setup: Setup) -> Router:
    router = build_router(setup)
    build_discovery(setup, router)  # it gives the router the lists that the bridge last fetched
    return router


def check_model_option(model: str | None) -> None:
    if model and not MODEL_NAME.fullmatch(model):
        raise SetupError("--model is not a model name. `geminibridge models` lists them.")


def unknown_model_warning(router: Router, model: str) -> str | None:
    """Warns of a name that these settings lack. A running bridge may know it all the same."""
    doubt = router.doubt_about(model)
    return f"Warning: {doubt} `geminibridge models` lists the models." if doubt else None


def unlisted_model_warnings(setup: Setup) -> dict[str, str]:
    """Returns a warning, by the setting's name, for each Gemini model that no catalog has."""
    router = router_for(setup)
    warnings = {}
    for name, model in _models_named_in(setup.settings):
        target = router.target(model)
        if target is None or not target.upstream.serves_catalog:
            continue
        if not router.knows(target):
            similar = difflib.get_close_matches(target.model, router.catalog.listed(), n=1)
            advice = f"Did you mean {similar[0]}?" if similar else "Check its spelling."
            warnings[name] = f"{name} names {target.model}, which is in no list of models. {advice}"
    return warnings


def _models_named_in(settings: Settings) -> list[tuple[str, str]]:
    """Lists each setting that names a model, with that model."""
    pairs = [(name.upper(), value) for name, value in settings if name.endswith("_model")]
    return pairs + [("FALLBACK_MODELS", model) for model in settings.fallback_models]


def route_problem(router: Router, tool: Integration, model: str) -> str | None:
    """Says why the model's route cannot serve the tool, if it cannot."""
    target = router.first_choice(model)
    if not target:
        return None
    if "completion" not in target.features:
        missing_ability = "chat"
    elif tool.is_agent and "tools" not in target.features:
        missing_ability = "call tools"
    else:
        return None
    return (
        f"{tool.title} needs a model that can {missing_ability}, and {model} (provider "
        f"{target.upstream.name}) cannot. Pick another with --model, or change BACKEND."
    )


def template_vars_for(setup: Setup, url: str, secret: str, model: str | None) -> TemplateVars:
    """Returns a tool's values, with the facts of the model that will answer the secret's client."""
    client = setup.state.clients.holder_of(secret.encode(), record_use=False)
    template_vars = TemplateVars(url, secret, model or DEFAULT_MODEL, state=setup.state.home)
    return template_vars.completed(client, setup.settings, router_for(setup))
