"""The owner's list of models, for `geminibridge models` and the status page."""

from typing import TypedDict

from geminibridge.core.errors import UpstreamRateLimited
from geminibridge.engine.fallbacks import explain_fallback, first_with_quota
from geminibridge.engine.readiness import ORDINARY_CHAT
from geminibridge.policy.routing import Router
from geminibridge.policy.targets import Route, Target
from geminibridge.server.status_keys import QuotaState, describe_cooldown, state_without_end
from geminibridge.tools.prices import Prices


class ModelRow(TypedDict):
    name: str
    provider: str
    model: str
    is_for_chat: bool
    context_tokens: int
    # For a million tokens of text, on the standard tier. None: there is no known price.
    input_usd: float | None
    output_usd: float | None
    quota: QuotaState | None  # None: no bridge runs, and only one that does has learned anything
    fallback: str | None  # the model that answers while the quota is spent


def list_models(router: Router, *, is_running: bool) -> list[ModelRow]:
    return [_describe(route, is_running=is_running) for route in router.listed()]


def describe_step_down(router: Router) -> str | None:
    """Says which model answers for the default name, if it is not the first choice."""
    route = router.default_route()
    target = first_with_quota(route, ORDINARY_CHAT)
    if target is None or target is route.first:
        return None
    reason = explain_fallback(target, route, ORDINARY_CHAT, ())
    return f"{target.model} answers for `{route.name}`, because {reason}."


def _describe(route: Route, *, is_running: bool) -> ModelRow:
    target = route.first
    prices = Prices.of(target, "standard")
    is_priced = target.facts.is_free or bool(prices.input or prices.output)
    answering = first_with_quota(route, ORDINARY_CHAT)
    provider = target.upstream.built
    detour = provider.detour() if provider and not target.is_provider_named else None
    return ModelRow(
        name=route.name,
        provider=detour.provider if detour else target.upstream.name,
        model=target.model,
        is_for_chat=target.is_for_chat,
        context_tokens=target.facts.context_tokens,
        input_usd=prices.input if is_priced else None,
        output_usd=prices.output if is_priced else None,
        quota=_quota_of(target) if is_running else None,
        fallback=answering.model if answering and answering is not target else None,
    )


def _quota_of(target: Target) -> QuotaState:
    provider = target.upstream.built
    entry = provider.ring.first_to_end(target.scope_of(ORDINARY_CHAT)) if provider else None
    if entry and isinstance(entry.lesson.error, UpstreamRateLimited):
        return describe_cooldown(entry.lesson.error, entry.seconds_left)
    return state_without_end("key refused" if entry else "ready")
