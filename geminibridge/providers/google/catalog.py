"""Loads what is known about Gemini's models from models.toml."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files

from geminibridge.core.catalog import Catalog, ModelFacts


def gemini_catalog(additions: Mapping[str, ModelFacts] | None = None) -> Catalog:
    tables = tomllib.loads(files(__package__).joinpath("models.toml").read_text("utf-8"))
    built_in = {name: ModelFacts.model_validate(table) for name, table in tables.items()}
    return Catalog(built_in, additions or {})
