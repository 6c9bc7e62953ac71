"""Which fallback is tried after a failure, and what the caller is told when none answers."""

from collections.abc import Sequence
from typing import NamedTuple

from geminibridge.core.clock import local_time
from geminibridge.core.errors import (
    BridgeError,
    DailyQuotaSpent,
    InvalidRequest,
    ModelNotFound,
    NoQuota,
    Overloaded,
    UpstreamRateLimited,
)
from geminibridge.core.learned import Scope
from geminibridge.policy.targets import Route, Target


class Failure(NamedTuple):
    """The error after which a target was given up."""

    target: Target
    error: BridgeError


def is_callers_fault(error: BridgeError) -> bool:
    return isinstance(error, InvalidRequest) and not isinstance(error, ModelNotFound)


def in_order_to_try(route: Route, request: Scope) -> list[Target]:
    """Puts last a model that is out of quota, unless it is due to be tried again."""

    def is_passed_over(target: Target) -> bool:
        spent = target.spent_quotas(request)
        return bool(spent) and not any(entry.lesson.is_due_for_recheck for entry in spent)

    return sorted(route.targets, key=is_passed_over)


def is_worth_trying(
    target: Target, first: Target, request: Scope, failures: Sequence[Failure] = ()
) -> bool:
    """Says whether a target is tried, after these failures of others."""
    busy = [
        failure
        for failure in failures
        if isinstance(failure.error, UpstreamRateLimited | Overloaded)
    ]
    will_pass = any(error.retryable and not failed.spent_quotas(request) for failed, error in busy)
    if will_pass and target.spent_quotas(request):
        return False
    if target.tried_after == "free quota":  # a better model is worth a minute's wait
        return _is_out_on_a_free_key(first, request) and not will_pass
    if target.tried_after == "busy":
        return bool(busy or first.spent_quotas(request))
    return True


def first_with_quota(route: Route, request: Scope) -> Target | None:
    """Returns the target that would answer now, as far as spent quotas decide that."""
    for target in route.targets:
        if is_worth_trying(target, route.first, request) and not target.spent_quotas(request):
            return target
    return None


def _is_out_on_a_free_key(target: Target, request: Scope) -> bool:
    errors = [entry.lesson.error for entry in target.spent_quotas(request)]
    return bool(errors) and all(
        isinstance(error, UpstreamRateLimited) and error.is_free_tier for error in errors
    )


def explain_fallback(
    chosen: Target, route: Route, request: Scope, failures: Sequence[Failure]
) -> str | None:
    """Says why the better choices do not answer, if any is out of quota or has failed."""
    reasons = []
    for target in route.targets:
        if target is chosen:
            break
        errors = [entry.lesson.error for entry in target.spent_quotas(request)]
        errors += [error for failed, error in failures if failed is target]
        if errors:
            reasons.append(f"{target.model} {_describe(errors[0])}")
    return ", and ".join(reasons) or None


def _describe(error: BridgeError) -> str:
    if isinstance(error, UpstreamRateLimited):
        return f"is {error.state}"
    return "is overloaded" if isinstance(error, Overloaded) else "failed"


def error_to_report(failures: Sequence[Failure], route: Route) -> BridgeError:
    """Returns the first failure that waiting can mend, or else the first, naming every cause."""
    errors = [error for _, error in failures]
    if all(isinstance(error, DailyQuotaSpent | NoQuota) for error in errors):
        return _out_of_quota_error(failures, route)
    retryable = [error for error in errors if error.retryable]
    with_a_delay = [error for error in errors if error.retry_after is not None]
    chosen = (retryable or with_a_delay or errors)[0]
    if len(failures) > 1:
        chosen.message = " ".join(
            f"{'The model' if target is route.first else 'Its fallback'} {target.model} failed: "
            f"{error.message}"
            for target, error in failures
        )
    return chosen


def _out_of_quota_error(failures: Sequence[Failure], route: Route) -> BridgeError:
    """Puts the bridge's one sentence and the command first, since tools cut a long error short."""
    models = [target.model for target, _ in failures]
    daily: list[BridgeError] = [
        error for _, error in failures if isinstance(error, DailyQuotaSpent)
    ]
    if daily:
        chosen = min(daily, key=lambda error: error.retry_after or 0)
        reset = local_time(chosen.retry_after or 0)
        opening = f"The daily quota is spent for {', '.join(models)}, and resets at {reset}."
    else:
        chosen = failures[0].error
        opening = f"{', '.join(models)} is not on this key."
    if untried := ",".join(model for model in route.free_models if model not in models):
        fix = (
            f"To go on with another model, run `geminibridge config set FALLBACK_MODELS {untried}`."
        )
    else:
        keys = failures[0].target.upstream.provider.ring.keys()
        name = keys[0].label if keys and keys[0].secret else "NAME"
        fix = f"Turn on billing, or store another key with `geminibridge config set {name}`."
    chosen.message = f"{opening} {fix} {chosen.message}"
    return chosen
