"""Schemas that tool servers really give, and that Google is reported to refuse."""

from copy import deepcopy

import pytest

from geminibridge.core.trace import Trace
from geminibridge.providers.google.schemas import with_usable_schemas
from tests.standin.schema_rules import schema_objections
from tests.support.properties import assert_google_accepts
from tests.support.samples import tool
from tests.unit.dialects.test_newer_fields import read

TEXT, NULL = {"type": "string"}, {"type": "null"}


def record(**required):
    return {"type": "object", "properties": required, "required": list(required)}


def ref(name):
    return {"$ref": f"#/$defs/{name}"}


def defining(**definitions):
    return {**record(value=ref("a")), "$defs": definitions}


def array(items, **more):
    return {"type": "array", "items": items, **more}


def any_json(in_an_object):
    return defining(a={"anyOf": [TEXT, array(ref("a")), {"additionalProperties": in_an_object}]})


def as_tool(schema):
    return read(tools=[tool(parameters=schema)])


def as_format(schema):
    return read(output_format={"schema": schema})


def sent_as_tool(schema):
    body = assert_google_accepts(as_tool(schema))
    return body["tools"][0]["functionDeclarations"][0]["parametersJsonSchema"]


def sent_as_format(schema):
    return assert_google_accepts(as_format(schema))["generationConfig"]["responseJsonSchema"]


MENDED = {
    "undeclared": ({**record(a=TEXT), "required": ["a", "b"]}, record(a=TEXT, b={})),
    "required in a branch": (
        {**record(a=TEXT), "anyOf": [{"required": ["a"]}]},
        {**record(a=TEXT), "anyOf": [{"required": ["a"], "properties": {"a": {}}}]},
    ),
    "bounds as flags": (
        record(n={"minimum": 0, "exclusiveMinimum": True, "maximum": 9, "exclusiveMaximum": False}),
        record(n={"exclusiveMinimum": 0, "maximum": 9}),
    ),
    "tuple": (
        record(a=array([TEXT, {"$ref": "#/properties/a/items/0"}], additionalItems=False)),
        record(a=array(False, prefixItems=[TEXT, {"$ref": "#/properties/a/prefixItems/0"}])),
    ),
    "any JSON": (any_json(ref("a")), any_json({})),
    "loop of two": (
        defining(a=record(b=ref("b")), b=record(a={**ref("a"), "description": "Back"})),
        defining(a=record(b=ref("b")), b=record(a={"description": "Back"})),
    ),
    "loop to the root": (
        record(more=array({"$ref": "#"}, minItems=1)),
        record(more=array({}, minItems=1)),
    ),
}


@pytest.mark.parametrize("sent", [sent_as_tool, sent_as_format])
@pytest.mark.parametrize(("given", "meant"), MENDED.values(), ids=MENDED)
def test_a_form_that_google_refuses_is_rewritten_and_reported(sent, given, meant):
    assert list(schema_objections(given))
    (trace := Trace()).begin()
    before = deepcopy(given)
    assert sent(given) == meant
    assert given == before
    assert any("refuses a schema" in change for change in trace.changes)


@pytest.mark.parametrize(
    "schema",
    [
        defining(a=record(children=array(ref("a")))),
        defining(a={"type": "object", "properties": {"next": ref("a")}}),
        defining(a=record(next={"anyOf": [ref("a"), NULL]})),
        defining(a=record(left=ref("b~1c%20d"), right=ref("b~1c%20d")), **{"b/c d": TEXT}),
        record(items=TEXT, required=TEXT, exclusiveMinimum=True, **{"$ref": TEXT}),
        record(a={"default": {"items": [1], "required": ["b"], "$ref": "#/no"}}),
        {**record(items=TEXT, a=TEXT), "dependentRequired": {"items": ["a"]}},
    ],
)
def test_any_other_schema_goes_as_it_is(schema):
    (trace := Trace()).begin()
    assert sent_as_tool(schema) == schema
    assert not any("schema" in change for change in trace.changes)


def test_a_reference_to_nothing_is_mended_in_a_tool_and_left_to_fail_in_a_format():
    broken = record(value={**ref("gone"), "description": "An issue"})
    assert sent_as_tool(broken) == record(value={"description": "An issue"})
    assert with_usable_schemas(as_format(broken)).json_output.schema == broken


def test_a_loop_longer_than_pythons_stack_is_cut_once():
    links = {f"n{at}": record(next=ref(f"n{at + 1}")) for at in range(2000)}
    (mended,) = with_usable_schemas(as_tool(defining(a=ref("n0"), n2000=ref("a"), **links))).tools
    assert str(mended.parameters).count("$ref") == 2002


@pytest.mark.parametrize("odd", [7, "x", True, [[]], [{}], {"a": 1}])
def test_keywords_of_the_wrong_type_are_left_for_google_to_name(odd):
    words = ("properties", "required", "$ref", "anyOf", "minItems", "additionalProperties")
    inner = dict.fromkeys(words, odd)
    (mended,) = with_usable_schemas(as_tool(defining(a=inner))).tools
    assert mended.parameters == defining(a=inner)
