"""Tells which setting a mistyped name stands for. Other programs' names stand for none."""

import difflib
import re
from collections.abc import Collection

CAPS = ("DAILY_BUDGET_USD", "MONTHLY_BUDGET_USD")
_PERIODS = {"DAILY": CAPS[0], "DAY": CAPS[0], "MONTHLY": CAPS[1], "MONTH": CAPS[1]}
_MONEY = {"BUDGET", "SPEND", "SPENDING", "COST", "USD", "DOLLAR", "DOLLARS", "EUR", "GBP"}
_LIMITS = {"LIMIT", "CAP", "MAX", "MAXIMUM"}
_BESIDE_A_CAP = {"GEMINI", "BRIDGE", "API", "TOTAL", "PER", "IN", "WEEK", "WEEKLY"}
_UNITS = {"SECONDS", "SECS", "MS", "DAYS", "BYTES"}


def setting_meant(typed: str, known: Collection[str]) -> str | None:
    name = "_".join(re.findall(r"[A-Z0-9]+", typed.upper()))
    name = re.sub(r"^GEMINI_?BRIDGE_", "", name)
    words = set(name.split("_"))
    if cap := _cap_meant(words):
        return cap
    for candidate in known:
        # Swapped letters, in names too short for difflib; swapped words; or another unit.
        if sorted(candidate) == sorted(name) or {*candidate.split("_")} - _UNITS == words - _UNITS:
            return candidate
    if any(name.startswith(f"{candidate}_") for candidate in known if candidate.endswith("KEY")):
        return None  # GEMINI_API_KEY_2 is a second key
    if any(name.endswith(f"_{candidate}") for candidate in known if candidate not in CAPS):
        return None  # DB_LOG_LEVEL is another program's
    return next(iter(difflib.get_close_matches(name, known, n=1, cutoff=0.85)), None)


def _cap_meant(words: set[str]) -> str | None:
    """Knows a cap by its meaning, since people guess its name and a wrong guess costs money."""
    kinds = [words & kind for kind in ({*_PERIODS}, _MONEY, _LIMITS)]
    if words - _BESIDE_A_CAP - set().union(*kinds):
        return None
    if sum(map(bool, kinds)) < 2 and "BUDGET" not in words:
        return None
    return " or ".join(sorted({_PERIODS[word] for word in kinds[0]}) or CAPS)
