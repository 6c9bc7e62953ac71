"""Computer and browser tools, which the client runs."""

import typing

import pytest
from anthropic import types as anthropic_types
from anthropic.types import BrowserMemberName, ComputerMemberName
from openai.types.responses import ComputerAction

from tests.clients.reading import declared, results
from tests.support.bridge import user
from tests.support.samples import PNG, PNG_PART, PNG_URL, SOURCE
from tests.support.upstream import calls, function_call

ASKED = {"model": "gemini", "max_tokens": 9999}
SCREENSHOT = [{"type": "image", "source": SOURCE}]
OFF_UNLESS_ENABLED = {"file_upload", "read_console", "read_network", "javascript_exec"}


def functions(upstream):
    return {each["name"]: each for each in upstream.body["tools"][0]["functionDeclarations"]}


def earlier_call(upstream):
    call = upstream.body["contents"][1]["parts"][0]["functionCall"]
    return call["name"], call["args"]


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("kind", ["computer", "computer_use_preview"])
def test_openais_computer(sdk, upstream, kind, is_stored):
    click = {"type": "click", "x": 1, "y": 2}
    whole = {"button": "left", **click}
    is_batch = kind == "computer"
    upstream.reply(
        calls(function_call("computer", **({"actions": [click]} if is_batch else click)))
    )
    screen = {} if is_batch else {"display_width": 800, "display_height": 600, "environment": "mac"}
    asked = {"model": "gemini", "tools": [{"type": kind, **screen}]}
    with sdk.responses.stream(input="Hi", tool_choice={"type": kind}, **asked) as stream:
        first = stream.get_final_response()
    (call,) = first.output
    assert (call.type, call.pending_safety_checks) == ("computer_call", [])
    assert [each.to_dict() for each in call.actions or [call.action]] == [whole]
    assert is_batch or "800 by 600" in functions(upstream)["computer"]["description"]
    assert upstream.body["toolConfig"]["functionCallingConfig"]["mode"] == "ANY"

    output = {"type": "computer_screenshot", "image_url": PNG_URL}
    answer = {"type": "computer_call_output", "call_id": call.call_id, "output": output}
    if is_stored:
        sdk.responses.create(input=[answer], previous_response_id=first.id, **asked)
    else:
        sdk.responses.create(input=[user("Hi"), call, answer], **asked)
    assert earlier_call(upstream) == ("computer", {"actions": [whole]} if is_batch else whole)
    assert results(upstream.last)[0]["parts"] == [PNG_PART]


def test_each_of_openais_actions_is_offered_with_its_fields(sdk, upstream):
    sdk.responses.create(model="gemini", input="Hi", tools=[{"type": "computer"}])
    schema = functions(upstream)["computer"]["parametersJsonSchema"]
    offered = schema["properties"]["actions"]["items"]["properties"]
    actions = typing.get_args(typing.get_args(ComputerAction)[0])
    kinds = {typing.get_args(each.model_fields["type"].annotation)[0] for each in actions}
    assert set(offered["type"]["enum"]) == kinds
    assert offered.keys() == {name for each in actions for name in each.model_fields}


@pytest.mark.parametrize(
    ("version", "more", "has", "lacks"),
    [
        ("20241022", {}, "left_click", "scroll"),
        ("20250124", {}, "scroll", "zoom"),
        ("20251124", {}, "scroll", "zoom"),
        ("20251124", {"enable_zoom": True}, "zoom", "hover"),
    ],
)
def test_anthropics_computer(claude, upstream, version, more, has, lacks):
    upstream.reply(calls(function_call("computer", action="screenshot")))
    screen = {"display_width_px": 800, "display_height_px": 600}
    tools = [{"type": f"computer_{version}", "name": "computer", **screen, **more}]
    (use,) = claude.beta.messages.create(messages=[user("Hi")], tools=tools, **ASKED).content
    assert (use.type, use.name, use.input) == ("tool_use", "computer", {"action": "screenshot"})
    offered = functions(upstream)["computer"]
    actions = offered["parametersJsonSchema"]["properties"]["action"]["enum"]
    assert (has in actions, lacks in actions) == (True, False)
    assert "800 by 600" in offered["description"]


def test_a_toolsets_call_names_its_family_and_comes_back_under_the_same_name(claude, upstream):
    upstream.reply(calls(function_call("browser__screenshot")))
    tools = [{"type": "computer_toolset_20260801"}, {"type": "browser_toolset_20260801"}]
    with claude.messages.stream(messages=[user("Hi")], tools=tools, **ASKED) as stream:
        (use,) = stream.get_final_message().content
    assert (use.name, use.toolset_name) == ("screenshot", "browser")
    state = {"type": "browser_state", "tabs": [{"tab_id": "1", "title": "Oslo", "url": "a"}]}
    answer = {"type": "tool_result", "tool_use_id": use.id, "content": [*SCREENSHOT, state]}
    messages = [user("Hi"), {"role": "assistant", "content": [use]}, user([answer])]
    claude.messages.create(messages=messages, tools=tools, **ASKED)
    assert earlier_call(upstream) == ("browser__screenshot", {})
    (result,) = results(upstream.last)
    assert "Oslo" in result["response"]["output"]
    assert result["parts"][0]["inlineData"]["data"] == PNG


@pytest.mark.parametrize(
    ("family", "names"), [("computer", ComputerMemberName), ("browser", BrowserMemberName)]
)
def test_each_member_of_a_toolset_has_the_sdks_fields(claude, upstream, family, names):
    configs = {name: {"enabled": True} for name in typing.get_args(names)}
    tools = [{"type": f"{family}_toolset_20260801", "configs": configs}]
    claude.messages.create(messages=[user("Hi")], tools=tools, **ASKED)
    offered = functions(upstream)
    assert offered.keys() == {f"{family}__{name}" for name in configs}
    for name in configs:
        shape = getattr(anthropic_types, f"{family}_{name}_input".title().replace("_", ""))
        expected = shape.model_json_schema()
        schema = offered[f"{family}__{name}"].get("parametersJsonSchema", {})
        assert schema.get("properties", {}).keys() == expected["properties"].keys(), name
        assert set(schema.get("required", [])) == set(expected.get("required", [])), name


def test_a_member_that_is_off_is_not_offered(claude, upstream):
    configs = {"zoom": {"enabled": False}, "find": None, "javascript_exec": {"enabled": None}}
    tools = [{"type": "browser_toolset_20260801", "configs": configs}]
    claude.messages.create(messages=[user("Hi")], tools=tools, **ASKED)
    offered = {name.removeprefix("browser__") for name in declared(upstream.last)}
    assert set(typing.get_args(BrowserMemberName)) - offered == {"zoom", *OFF_UNLESS_ENABLED}
