"""What the owner says of a client or a launch, on the command line or the status page.

An amount may still be text here. It is checked as it is stored.
"""

from collections.abc import Callable
from typing import Literal, TypedDict

ClientTier = Literal["standard", "flex"]
_WORDS_FOR_NONE = ("none", "off", "any", "no cap")  # the page shows the last two


class ClientSettings(TypedDict, total=False):
    """A setting that is absent stays as it is, and one that is None is lifted."""

    daily_usd: float | str | None
    monthly_usd: float | str | None
    whole_history: bool | None
    model: str | None
    mask_secrets: bool | None
    tier: ClientTier


class LaunchSettings(TypedDict, total=False):
    """What holds for one launch's secret alone."""

    whole_history: bool | None
    tier: ClientTier | None
    folder: str
    max_usd: float | str | None
    daily_budget_usd: float | None
    monthly_budget_usd: float | None


def parse_client_settings(
    check_model: Callable[[str], None],
    *,
    daily_usd: float | str | None,
    monthly_usd: float | str | None,
    whole_history: bool | None,
    model: str | None,
    tier: ClientTier | None,
) -> ClientSettings:
    """Reads settings as they were typed. None is one that was not given, and "none" lifts one."""
    settings = ClientSettings()
    if daily_usd is not None:
        settings["daily_usd"] = _parse_cap(daily_usd)
    if monthly_usd is not None:
        settings["monthly_usd"] = _parse_cap(monthly_usd)
    if whole_history is not None:
        settings["whole_history"] = whole_history
    if tier is not None:
        settings["tier"] = tier
    if model is not None:
        if model.lower() in _WORDS_FOR_NONE:
            settings["model"] = None
        else:
            check_model(model)
            settings["model"] = model
    return settings


def _parse_cap(cap: float | str) -> float | str | None:
    return None if str(cap).lower() in _WORDS_FOR_NONE else cap
