"""A model's prices, for the tools that work out a cost themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from geminibridge.core.events import Usage
from geminibridge.google_api.tiers import PRICE_FACTORS
from geminibridge.policy.targets import Target
from geminibridge.vendors import GEMINI_API

_SAMPLE = 1000  # tokens: well under the size from which some models cost more
_MILLION = 1_000_000


@dataclass(frozen=True)
class Prices:
    """USD for a million tokens. One that is not known is 0, as in the bridge's own figures."""

    input: float = 0
    output: float = 0
    cached: float = 0

    @classmethod
    def of(cls, target: Target, tier: str) -> "Prices":
        factor = PRICE_FACTORS.get(tier, 1) if target.relays(GEMINI_API) else 1

        def price(sample: Usage) -> float:
            return round((target.facts.cost(sample) or 0) * factor * _MILLION / _SAMPLE, 6)

        return cls(
            input=price(Usage(input=_SAMPLE)),
            output=price(Usage(output=_SAMPLE)),
            cached=price(Usage(input=_SAMPLE, cached=_SAMPLE)),
        )


def price_placeholders(
    prefix: str, look_up: Callable[[], Prices]
) -> dict[str, Callable[[], float]]:
    """Each is looked up only when it is filled in, since loading the price list takes a while."""

    def price(kind: str, divisor: int) -> float:
        return round(float(getattr(look_up(), kind)) / divisor, 12)

    values: dict[str, Callable[[], float]] = {}
    for kind in ("input", "output", "cached"):
        values[f"<{prefix}{kind.upper()}_PRICE>"] = partial(price, kind, 1)
        values[f"<{prefix}{kind.upper()}_TOKEN_PRICE>"] = partial(price, kind, _MILLION)
    return values
