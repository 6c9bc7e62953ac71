"""Loads what is known about Gemini's models from models.toml."""

import tomllib
from collections.abc import Container, Mapping
from importlib.resources import files

from geminibridge.core.catalog import Catalog, ModelFacts
from geminibridge.core.routing import NameRules

_MODELS = files(__package__).joinpath("models.toml").read_text("utf-8")  # before any upgrade


def gemini_catalog(additions: Mapping[str, ModelFacts] | None = None) -> Catalog:
    tables = tomllib.loads(_MODELS)
    built_in = {name: ModelFacts.model_validate(table) for name, table in tables.items()}
    return Catalog(built_in, additions or {})


def with_plain_ids(
    stated: Mapping[str, ModelFacts], names: NameRules, providers: Container[str]
) -> dict[str, ModelFacts]:
    """Adds what is stated under a loose spelling, such as models/Gemini-X, to the id itself.

    The spelling stays too, since it may be a model's exact name at another provider.
    """
    plain = dict(stated)
    for spelled, facts in stated.items():
        if found := names.model_id(spelled.replace("*", "0"), providers):  # a family has a `*`
            name = spelled[-len(found) :].lower()
            plain[name] = facts.updated(plain.get(name, facts))
    return plain
