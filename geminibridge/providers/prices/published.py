"""Looks up a model's published prices by the address of its provider."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from geminibridge.core.catalog import Price
from geminibridge.core.errors import SetupError

GOOGLE = "https://generativelanguage.googleapis.com"


@cache
def exported() -> dict[str, str]:
    """Returns each provider's models as JSON, by the pattern of its address.

    A child process reads the library, because importing it would take 20 MB for good.
    """
    # -P keeps the current folder, which may be a stranger's, off the import path.
    command = [sys.executable, "-P", "-m", f"{__package__}.export"]
    child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if child.returncode:
        reason = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SetupError(f"The prices could not be read ({reason}). Reinstall genai-prices.")
    lines = (line.split("\t") for line in child.stdout.decode().splitlines())
    providers: dict[str, str] = {}
    for pattern, models in lines:
        providers.setdefault(pattern, models)  # the first wins, as in the library
    return providers


class PublishedPrices:
    """The prices at some upstreams, which are given as names with their addresses."""

    def __init__(self, addresses: Mapping[str, str]) -> None:
        models = {address: _models_at(address) for address in set(addresses.values())}
        self._models = {name: models[address] for name, address in addresses.items()}
        self.of = lru_cache(maxsize=256)(self._find)

    def _find(self, upstream: str, model: str) -> tuple[Price, ...]:
        name = model.lower()
        for rule, prices in self._models.get(upstream, ()):
            if _matches(rule, name):
                return tuple(map(Price.model_validate, prices))
        return ()


def _models_at(address: str) -> Any:
    known = (models for pattern, models in exported().items() if re.match(pattern, address))
    return json.loads(next(known, "[]"))


def _matches(rule: dict[str, Any], name: str) -> bool:
    """Applies one of the library's rules for the names of a model."""
    ((kind, value),) = rule.items()
    match kind:
        case "or_":
            return any(_matches(each, name) for each in value)
        case "and_":
            return all(_matches(each, name) for each in value)
        case "regex":
            return bool(re.search(value, name))
        case "starts_with":
            return name.startswith(value.lower())
        case "ends_with":
            return name.endswith(value.lower())
        case "contains":
            return value.lower() in name
    return kind == "equals" and name == value.lower()
