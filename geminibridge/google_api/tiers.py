"""Google's service tiers, and the step that puts a client's generations on the Flex tier."""

from dataclasses import replace

from geminibridge.core.attempt_events import AttemptEvent, Emit, TierUsed
from geminibridge.core.conversation import Conversation, Tier
from geminibridge.core.requests import RelayedGeneration
from geminibridge.core.trace import note_change
from geminibridge.policy.pipeline import Outbound, Step
from geminibridge.vendors import GEMINI_API

PRICE_FACTORS = {"flex": 0.5, "priority": 1.8}
# Google gives up after 10 minutes unless it is told more, and its queue may take 15.
_FLEX_HEADERS = {"x-server-timeout": "1800"}


def headers_for(tier: Tier | None) -> dict[str, str]:
    return dict(_FLEX_HEADERS) if tier == "flex" else {}


class TierStep(Step):
    """The owner's choice for a client outranks a request's own `service_tier`."""

    async def on_request(self, outbound: Outbound) -> Outbound:
        request = outbound.request
        tier = outbound.caller.tier
        if not (tier and isinstance(request, Conversation | RelayedGeneration)):
            return outbound
        if not outbound.target.relays(GEMINI_API):
            provider = outbound.target.upstream.name
            note_change(f"The provider {provider} has no {tier} tier, so its usual price applies.")
            return outbound
        if outbound.outline.tier == tier:
            return outbound
        note_change(f"It was sent on the {tier} tier, as this client is set to.")
        if isinstance(request, Conversation):
            return outbound.with_request(replace(request, tier=tier))
        return outbound.with_request(request.with_tier(tier))

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        if outbound.outline.tier != "flex":
            return emit

        async def check_price(event: AttemptEvent) -> None:
            if isinstance(event, TierUsed) and event.price_factor > PRICE_FACTORS["flex"]:
                note_change("Google did not answer on the flex tier, and billed the full price.")
            await emit(event)

        return check_price
