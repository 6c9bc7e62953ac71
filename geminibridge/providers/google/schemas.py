"""Rewrites the few forms of JSON schema that Google may refuse, though other vendors take them.

Tool servers write such schemas, and one of them would fail every request of its agent.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from geminibridge.core.conversation import Conversation, Json, JsonOutput

_DEFINITIONS = ("$defs", "definitions")
_BY_NAME = {"properties", "patternProperties", *_DEFINITIONS}
_BY_NAME |= {"dependencies", "dependentRequired", "dependentSchemas"}
_VALUES = {"const", "default", "enum", "example", "examples"}  # data, and not schemas
_EXCLUSIVE = {"exclusiveMinimum": "minimum", "exclusiveMaximum": "maximum"}
_BOUNDS = {"minItems": "At least {} items.", "maxItems": "At most {} items."}
_LARGE = 100  # in all; nested bounds may multiply, so this is well under Google's limit


def rewritten(schema: Any, change: Callable[[Json], None]) -> Any:
    """Copies a schema, and lets `change` edit the copy of each schema in it, innermost first."""
    if isinstance(schema, list):
        return [rewritten(each, change) for each in schema]
    if not isinstance(schema, dict):
        return schema
    copy = dict(schema)
    for word, value in schema.items():
        if word in _BY_NAME and isinstance(value, dict):
            copy[word] = {name: rewritten(each, change) for name, each in value.items()}
        elif word not in _VALUES and not isinstance(value, str):
            copy[word] = rewritten(value, change)
    change(copy)
    return copy


def _with_schemas(asked: Conversation, rewrite: Callable[[Json | None, bool], Any]) -> Conversation:
    """Rewrites each tool's schema, and the answer's. `rewrite` is told whether it is a tool's."""
    if not (asked.tools or asked.json_output):
        return asked
    tools = tuple(replace(tool, parameters=rewrite(tool.parameters, True)) for tool in asked.tools)
    output = asked.json_output and JsonOutput(rewrite(asked.json_output.schema, False))
    return replace(asked, tools=tools, json_output=output)


def with_usable_schemas(asked: Conversation) -> Conversation:
    return _with_schemas(asked, _usable)


def _usable(schema: Json | None, is_a_tools: bool) -> Any:
    references: list[Json] = []

    def mend(each: Json) -> None:
        _update_older_draft(each)
        _declare_required(each)
        if isinstance(pointer := each.get("$ref"), str) and pointer.partition("/")[0] == "#":
            each["$ref"] = re.sub(r"/items(?=/\d)", "/prefixItems", pointer)
            references.append(each)

    root = rewritten(schema, mend)
    targets = {id(each): _pointed_to(each["$ref"], root) for each in references}
    for each in references:
        # An answer's format is the caller's own work, so there Google's error is the better help.
        if is_a_tools and targets[id(each)] is None:
            del each["$ref"]
    _cut_loops(targets)
    return root


def _update_older_draft(schema: Json) -> None:
    """Writes tuples and exclusive bounds as the 2020 draft does. The meaning stays."""
    if isinstance(schema.get("items"), list):
        schema["prefixItems"] = schema.pop("items")
        if "additionalItems" in schema:
            schema["items"] = schema.pop("additionalItems")
    for word, bound in _EXCLUSIVE.items():
        is_exclusive = isinstance(schema.get(word), bool) and schema.pop(word)
        if is_exclusive and bound in schema:
            schema[word] = schema.pop(bound)


def _declare_required(schema: Json) -> None:
    required, declared = schema.get("required"), schema.get("properties") or {}
    if not (isinstance(required, list) and isinstance(declared, dict)):
        return
    if missing := [name for name in required if isinstance(name, str) and name not in declared]:
        schema["properties"] = declared | {name: {} for name in missing}


def _pointed_to(pointer: str, place: Any) -> Any:
    """Follows a JSON pointer, and returns None if it leads nowhere."""
    for step in unquote(pointer).split("/")[1:]:
        name = step.replace("~1", "/").replace("~0", "~")
        try:
            place = place[int(name) if isinstance(place, list) else name]
        except (LookupError, TypeError, ValueError):
            return None
    return place


def _cut_loops(targets: dict[int, Any]) -> None:
    """Removes each `$ref` that closes a loop of required values, such as a schema for any JSON.

    `targets` has what each reference points to, by the reference's id. The search keeps its own
    stack, since a chain of references can be longer than Python's.
    """
    is_open: dict[int, bool] = {}  # by the id of each target that was reached
    for start in targets.values():
        if id(start) in is_open:
            continue
        is_open[id(start)], path = True, [(start, list(_needed_references(start)))]
        while path:
            schema, references = path[-1]
            if not references:
                is_open[id(schema)] = False
                path.pop()
                continue
            reference = references.pop()
            target = targets.get(id(reference))
            if id(target) not in is_open:
                is_open[id(target)] = True
                path.append((target, list(_needed_references(target))))
            elif is_open[id(target)]:
                reference.pop("$ref", None)


def _needed_references(schema: Any) -> Iterator[Json]:
    """Yields the references that no optional or nullable property, or empty array, can avoid."""
    match schema:
        case list():
            needed = schema
        case dict():
            if "$ref" in schema:
                yield schema
            words = ["additionalProperties", "prefixItems", "anyOf", "oneOf", "allOf"]
            words += ["items"] if schema.get("minItems") else []
            needed = [*map(schema.get, words), *_required_properties(schema)]
        case _:
            return
    for each in needed:
        yield from _needed_references(each)


def _required_properties(schema: Json) -> list[Any]:
    match schema:
        case {"properties": dict(declared), "required": list(required)}:
            names = dict.fromkeys(name for name in required if isinstance(name, str))
            return [declared.get(name) for name in names if not _is_nullable(declared.get(name))]
    return []


def _is_nullable(schema: Any) -> bool:
    match schema:
        case {"anyOf": list(choices)} | {"oneOf": list(choices)}:
            return any(map(_is_nullable, choices))
        case {"type": "null"} | {"nullable": True}:
            return True
    return False


def with_bounds_described(asked: Conversation) -> Conversation:
    """Moves the bounds into descriptions, if they are large."""
    schemas = [tool.parameters for tool in asked.tools]
    if _sum_of_bounds([*schemas, asked.json_output and asked.json_output.schema]) < _LARGE:
        return asked
    return _with_schemas(asked, lambda schema, _: rewritten(schema, _describe_bounds))


def _sum_of_bounds(schema: Any) -> float:
    if isinstance(schema, list):
        return sum(map(_sum_of_bounds, schema))
    if not isinstance(schema, dict):
        return 0
    return sum(
        value if word in _BOUNDS and isinstance(value, int | float) else _sum_of_bounds(value)
        for word, value in schema.items()
    )


def _describe_bounds(schema: Json) -> None:
    if advice := [
        text.format(schema.pop(word)) for word, text in _BOUNDS.items() if word in schema
    ]:
        schema["description"] = " ".join([str(schema.get("description", "")), *advice]).strip()
