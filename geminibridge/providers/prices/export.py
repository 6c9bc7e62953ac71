"""A program that prints the data bundled with genai-prices: one provider to a line, as JSON."""

import json
from dataclasses import asdict
from datetime import date
from typing import Any

from genai_prices import types
from genai_prices.data_snapshot import get_snapshot

_RATES = {
    "input": "input_mtok",
    "output": "output_mtok",
    "cached_input": "cache_read_mtok",
    "picture_output": "output_image_mtok",
    "audio_output": "output_audio_mtok",
}
_USUAL_PICTURE_TOKENS = 1120  # one of about 1024 by 1024 pixels


def _rate(rate: Any, above_tokens: int) -> float:
    if not isinstance(rate, types.TieredPrices):
        return float(rate)
    reached = [tier.price for tier in rate.tiers if tier.start <= above_tokens]
    return float(reached[-1] if reached else rate.base)


def _tiers(price: types.ModelPrice, since: date) -> list[dict[str, Any]]:
    """Returns the fields of a `Price` for each size of input."""
    stated = {unit: rate for unit, rate in vars(price).items() if rate is not None}
    rates = {name: stated[unit] for name, unit in _RATES.items() if unit in stated}
    if stated and not rates:  # not billed by the token; one that states nothing is free
        return []
    starts = {tier.start for rate in rates.values() for tier in getattr(rate, "tiers", ())}
    tiers = []
    for start in sorted({-1, *starts}):
        tier = {"input": 0, "output": 0} | {name: _rate(rates[name], start) for name in rates}
        tier["picture"] = tier.get("picture_output", 0) * _USUAL_PICTURE_TOKENS / 1_000_000
        tiers.append({**tier, "since": since.isoformat(), "above_tokens": start})
    return tiers


def _prices(model: types.ModelInfo) -> list[dict[str, Any]]:
    if isinstance(model.prices, types.ModelPrice):
        return _tiers(model.prices, date.min)
    prices: list[dict[str, Any]] = []
    since = date.min
    for each in model.prices:
        if isinstance(each.constraint, types.StartDateConstraint):
            since = each.constraint.start_date
        tiers = _tiers(each.prices, since)
        # Of prices by the time of day the highest is kept, so that a cap still holds.
        by_the_hour = isinstance(each.constraint, types.TimeOfDateConstraint)
        if not (by_the_hour and prices and tiers and tiers[-1]["output"] < prices[-1]["output"]):
            prices += tiers
    return prices


def main() -> None:
    providers = {each.id: each for each in get_snapshot().providers}
    for provider in providers.values():
        sources = [provider, *(providers[each] for each in provider.fallback_model_providers or ())]
        models = [(asdict(each.match), _prices(each)) for one in sources for each in one.models]
        print(provider.api_pattern, json.dumps(models, separators=(",", ":")), sep="\t")


if __name__ == "__main__":
    main()
