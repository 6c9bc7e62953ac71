"""Array bounds in a JSON schema. Google refuses a request in which they add up to about 1,000."""

from dataclasses import replace
from typing import Any

from geminibridge.core.conversation import Conversation, Json, JsonOutput
from geminibridge.providers.google.schemas import rewritten

_BOUNDS = {"minItems": "At least {} items.", "maxItems": "At most {} items."}
_LARGE = 100  # in all; nested bounds may multiply, so this is well under Google's limit


def with_bounds_described(asked: Conversation) -> Conversation:
    """Moves the bounds into descriptions, if they are large."""
    schemas = [tool.parameters for tool in asked.tools]
    if _sum_of_bounds([*schemas, asked.json_output and asked.json_output.schema]) < _LARGE:
        return asked
    tools = tuple(replace(tool, parameters=_described(tool.parameters)) for tool in asked.tools)
    output = asked.json_output and JsonOutput(_described(asked.json_output.schema))
    return replace(asked, tools=tools, json_output=output)


def _sum_of_bounds(schema: Any) -> float:
    if isinstance(schema, list):
        return sum(map(_sum_of_bounds, schema))
    if not isinstance(schema, dict):
        return 0
    return sum(
        value if word in _BOUNDS and isinstance(value, int | float) else _sum_of_bounds(value)
        for word, value in schema.items()
    )


def _described(schema: Json | None) -> Any:
    return rewritten(schema, _describe_bounds)


def _describe_bounds(schema: Json) -> None:
    if advice := [
        text.format(schema.pop(word)) for word, text in _BOUNDS.items() if word in schema
    ]:
        schema["description"] = " ".join([str(schema.get("description", "")), *advice]).strip()
