"""Array bounds in a JSON schema. Google refuses a request in which they add up to about 1,000."""

from dataclasses import replace
from typing import Any

from geminibridge.core.conversation import Conversation, Json, JsonOutput

_BOUNDS = {"minItems": "At least {} items.", "maxItems": "At most {} items."}
_LARGE = 100  # in all; nested bounds may multiply, so this is well under Google's limit
_NAMED_SCHEMAS = ("properties", "patternProperties", "$defs", "definitions")
_VALUES = ("const", "default", "enum", "example", "examples")  # data, and not schemas


def has_large_bounds(asked: Conversation) -> bool:
    schemas = [tool.parameters for tool in asked.tools]
    return _sum_of_bounds([*schemas, asked.json_output and asked.json_output.schema]) >= _LARGE


def with_bounds_described(asked: Conversation) -> Conversation:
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


def _described(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_described(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    kept: Json = {}
    advice = []
    for word, value in schema.items():
        if word in _BOUNDS:
            advice.append(_BOUNDS[word].format(value))
        elif word in _NAMED_SCHEMAS and isinstance(value, dict):
            kept[word] = {name: _described(each) for name, each in value.items()}
        else:
            kept[word] = value if word in _VALUES else _described(value)
    if advice:
        kept["description"] = " ".join([str(kept.get("description", "")), *advice]).strip()
    return kept
