"""How long a request may take, by its kind and its caller."""

from dataclasses import dataclass
from typing import assert_never

from geminibridge.core.conversation import Conversation, EmbeddingRequest
from geminibridge.core.requests import Call, RelayedGeneration, RelayedRequest, Transfer
from geminibridge.policy.pipeline import Outbound

_FLEX_QUEUE = 900  # seconds for which a flex request may be queued at the upstream
_FLEX_WAIT = 900  # seconds, at least, for which one that was shed is tried again


@dataclass(frozen=True)
class Deadlines:
    """One generation's time limits, in seconds. None is no limit."""

    silence: float | None  # it starts again with each output, and with each fallback
    total: float | None
    wait: float = 0  # for an upstream's quota or overload to pass
    is_unattended: bool = False  # so it waits for a slot for as long as `total`
    waits_out_shedding: bool = False  # so no fallback is tried while waiting can help
    # For the message when `silence` passes:
    silence_setting: str = ""
    other_fix: str = ""


def deadlines_for(outbound: Outbound) -> Deadlines:
    request = outbound.request
    limits = outbound.limits
    match request:
        case Conversation() | RelayedGeneration():
            return _deadlines_for_answer(outbound)
        case EmbeddingRequest() | RelayedRequest():
            return Deadlines(silence=None, total=limits.total, wait=limits.wait, is_unattended=True)
        case Transfer():
            return Deadlines(silence=limits.total, total=None, silence_setting="REQUEST_TIMEOUT")
        case Call():
            return Deadlines(silence=None, total=request.timeout or limits.total)
        case _:
            assert_never(request)


def _deadlines_for_answer(outbound: Outbound) -> Deadlines:
    """A person who waits gets a quick failure. An agent that nobody watches gets patience."""
    conversation = outbound.outline
    limits = outbound.limits
    if conversation.tier == "flex" and outbound.caller.tier == "flex":
        return flex_deadlines(limits.total, limits.wait)
    chat_limits = limits.history.for_caller(outbound.caller)
    manages_own_context = chat_limits is None or conversation.is_agent_request
    # A typist waits for an inline completion.
    is_unattended = manages_own_context and not (conversation.infill or outbound.caller.is_probe)
    # A caller that asks for the tier by itself may want to fall back by itself, so only this grows.
    total = limits.total + (_FLEX_QUEUE if conversation.tier == "flex" else 0)
    has_no_silence_limit = is_unattended or _may_work_in_silence(outbound)
    return Deadlines(
        silence=None if has_no_silence_limit else limits.silence,
        total=total,
        wait=limits.wait if is_unattended else 0,
        is_unattended=is_unattended,
        silence_setting=limits.silence_setting,
        other_fix=chat_limits.fix if chat_limits else "",
    )


def flex_deadlines(total: float, wait: float) -> Deadlines:
    """Returns the limits for a client on the flex tier, which are the longest of any caller."""
    wait = max(wait, _FLEX_WAIT)
    return Deadlines(
        silence=None,
        total=total + _FLEX_QUEUE + wait,
        wait=wait,
        is_unattended=True,
        waits_out_shedding=True,
    )


def _may_work_in_silence(outbound: Outbound) -> bool:
    """Says whether silence is no sign of a fault, since the bridge has not asked for thoughts."""
    if isinstance(outbound.request, RelayedGeneration):
        return True
    conversation = outbound.outline
    model = outbound.route.first
    makes_media = conversation.media_task or "pictures" in model.features or model.facts.makes_video
    return bool(makes_media) or conversation.tier == "flex" or conversation.may_be_silent
