"""Items, blocks, tools and values that the SDKs' own types allow."""

import asyncio
import types
import typing

import pytest
import typing_extensions
from anthropic.types.beta import BetaContentBlockParam, BetaToolUnionParam
from openai.types.responses import ResponseInputItemParam, ToolParam

from geminibridge.core import errors
from geminibridge.core.events import KeepAlive, TextDelta
from geminibridge.dialects.anthropic.request import MessagesRequest
from geminibridge.dialects.ollama.request import Request
from geminibridge.dialects.openai.responses_request import ResponsesRequest
from geminibridge.dialects.openai.responses_writer import ResponseWriter
from geminibridge.dialects.parsing.items import ITEM_READERS, UNSUPPORTED_ITEMS
from geminibridge.dialects.parsing.parts import PART_READERS, UNSUPPORTED_PARTS
from geminibridge.dialects.shared.tools import functions_by_name
from tests.clients.reading import declared, results, said
from tests.standin.replies import chunk
from tests.support.bridge import user
from tests.support.samples import CITY, PNG_PART
from tests.support.upstream import calls, function_call, says, thought

WEATHER = {"type": "function", "name": "weather", "parameters": CITY}


def kinds(union):
    """Lists each `type` in one of an SDK's unions."""
    if typing.get_origin(union) in (typing.Union, types.UnionType):
        return {kind for member in typing.get_args(union) for kind in kinds(member)}
    if typing.get_origin(union) is typing.Literal:
        return set(typing.get_args(union))
    if typing_extensions.is_typeddict(union):
        return kinds(typing_extensions.get_type_hints(union)["type"])
    return set()  # None, or a model that repeats one of the other members


def test_every_item_and_block_is_handled_or_refused_on_purpose():
    assert kinds(ResponseInputItemParam) - {*ITEM_READERS, *UNSUPPORTED_ITEMS} == {"item_reference"}
    blocks = kinds(BetaContentBlockParam)
    assert len(blocks) > 10
    assert blocks - {*PART_READERS, *UNSUPPORTED_PARTS} == set()


def test_every_tool_is_offered_or_left_out_on_purpose():
    left_out = (
        *("web_", "image_generation", "file_search", "code_", "mcp", "clock", "programmatic"),
        *("advisor", "tool_search_tool", "video_read", "namespace"),
    )
    for kind in kinds(ToolParam) | kinds(BetaToolUnionParam):
        tool = {"type": kind, "name": "it", "execution": "client"}
        request = ResponsesRequest.read({"model": "m", "input": "Hi", "tools": [tool]})
        assert bool(functions_by_name(request.tools)) != kind.startswith(left_out), kind


@pytest.mark.parametrize(
    ("tool", "field", "arguments", "output"),
    [
        ("apply_patch", "operation", {"type": "delete_file", "path": "a"}, "Gone"),
        ("shell", "action", {"commands": ["ls"]}, [{"stdout": "Gone", "stderr": ""}]),
        ("local_shell", "action", {"command": ["ls"]}, "Gone"),
    ],
)
def test_a_tool_that_the_client_runs(sdk, upstream, tool, field, arguments, output):
    upstream.reply(calls(function_call(tool, **arguments)))
    asked = {"model": "gemini", "tools": [{"type": tool}], "tool_choice": {"type": tool}}
    with sdk.responses.stream(input="Hi", **asked) as stream:
        (call,) = stream.get_final_response().output
    assert (call.type, declared(upstream.last)) == (f"{tool}_call", [tool])
    assert call.to_dict()[field].items() >= arguments.items()
    answer = {"type": f"{tool}_call_output", "call_id": call.call_id, "output": output}
    sdk.responses.create(model="gemini", input=[user("Hi"), call, answer])
    (result,) = results(upstream.last)
    assert (result["name"], "Gone" in str(result)) == (tool, True)


def test_the_tools_that_a_search_finds_stay_declared(sdk, upstream):
    upstream.reply(calls(function_call("tool_search", query="rain")))
    search = {"type": "tool_search", "execution": "client"}
    items = [{"type": "additional_tools", "role": "developer", "tools": [search]}, user("Hi")]
    first = sdk.responses.create(model="gemini", input=items)
    (call,) = first.output
    assert (call.type, call.execution, call.arguments) == (
        "tool_search_call",
        "client",
        {"query": "rain"},
    )
    found = {"type": "tool_search_output", "call_id": call.call_id, "tools": [WEATHER]}
    sdk.responses.create(model="gemini", input=[found], previous_response_id=first.id)
    assert sorted(declared(upstream.last)) == ["tool_search", "weather"]


@pytest.mark.parametrize(
    "item",
    [
        {
            "type": "agent_message",
            "content": [{"type": "encrypted_content", "encrypted_content": "Oslo"}],
        },
        {"type": "mcp_call", "name": "city", "output": "Oslo"},
        {"type": "not_invented_yet", "content": "Oslo"},
        user([{"type": "not_invented_yet", "text": "Oslo"}]),
        user([{"type": "search_result", "content": [{"type": "text", "text": "Oslo"}]}]),
        user([{"type": "compaction", "content": "Oslo"}]),
    ],
)
def test_text_reaches_the_model(sdk, upstream, item):
    sdk.responses.create(model="gemini", input=[user("Hi"), item, user("Where?")])
    assert "Oslo" in "".join(said(upstream.last))


def test_anthropics_tools_and_the_blocks_that_change_them():
    new = {"type": "web_search_20990101", "name": "find", "input_schema": CITY}
    changes = [
        {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": new}},
        {"type": "tool_removal", "tool": {"type": "tool_reference", "name": "weather"}},
    ]
    body = {
        "model": "m",
        "messages": [user("Hi"), {"role": "system", "content": changes}],
        "tools": [WEATHER, {"type": "bash_20250124", "name": "bash"}],
        "thinking": {"type": "between_tools"},
    }
    asked = MessagesRequest.read(body).conversation()
    assert ([tool.name for tool in asked.tools], asked.effort) == (["find", "bash"], "none")
    assert "command" in asked.tools[1].parameters["properties"]


@pytest.mark.parametrize(("sent", "meant"), [("ultra", "max"), ("HIGH", "high"), ("new", None)])
def test_a_new_value_has_the_nearest_meaning(sent, meant):
    body = {"model": "m", "messages": "Hi", "tools": [WEATHER], "tool_choice": sent}
    request = ResponsesRequest.read({**body, "reasoning": {"effort": sent}})
    asked = request.conversation(request.input)
    assert (asked.effort, asked.tool_choice.mode) == (meant, "auto")
    assert (
        MessagesRequest.read({**body, "output_config": {"effort": sent}}).conversation().effort
        == meant
    )
    assert Request.read({"model": "m", "think": sent}).think == (meant or "auto")


def test_hidden_thoughts_do_not_resend_the_response(sdk, upstream):
    upstream.reply(says(*[thought("Hmm")] * 50, "Done."))
    events = sdk.responses.create(model="gemini", input="Hi", tools=[WEATHER], stream=True)
    assert sum(bool(hasattr(each, "response") and each.response.tools) for each in events) == 3


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (errors.ContextTooLong, "context_length_exceeded"),
        (errors.BudgetExceeded, "insufficient_quota"),
        (errors.DailyQuotaSpent, "insufficient_quota"),
        (errors.NoQuota, "insufficient_quota"),
        (errors.RateLimited, "rate_limit_exceeded"),
        (errors.CutOff, "server_error"),
    ],
)
def test_a_late_error_keeps_its_code_and_the_text_so_far(error, code):
    async def events():
        for event in (TextDelta("Hel"), KeepAlive(), TextDelta("lo")):
            yield 0, event

    async def written():
        return [each async for each in writer.write(events())]

    writer = ResponseWriter({}, {"model": "m"}, print, shows_thoughts=False)
    assert [each["delta"] for each in asyncio.run(written())[-3:]] == ["Hel", "", "lo"]
    failed = next(writer.failure(error()))["response"]
    assert (failed["error"]["code"], failed["output"][0]["content"][0]["text"]) == (code, "Hello")


def test_a_picture_is_named_by_its_id_alone_or_has_failed(sdk, upstream):
    upstream.reply(says(chunk(PNG_PART)))
    (drawn,) = sdk.responses.create(model="gemini", input="Draw").output
    named = {"type": "image_generation_call", "id": drawn.id}
    failed = {"type": "image_generation_call", "id": "ig_1", "result": None, "status": "failed"}
    sdk.responses.create(model="gemini", input=[user("Draw"), failed, named, user("Again")])
    (part,) = upstream.body["contents"][1]["parts"]
    assert part["inlineData"] == PNG_PART["inlineData"]


def test_warming_a_cache_calls_no_upstream(sdk, claude, upstream):
    asked = {"model": "gemini", "max_tokens": 0, "messages": [user("Hi")]}
    with claude.messages.stream(**asked) as stream:
        for message in (stream.get_final_message(), claude.messages.create(**asked)):
            assert (message.content, message.stop_reason) == ([], "max_tokens")
    warmed = sdk.responses.create(
        model="gemini", input="Hi", prompt_cache_options={"prewarm": True}
    )
    assert (warmed.status, warmed.output, upstream.received) == ("completed", [], [])


def test_only_a_flat_custom_tool_is_also_answered_as_a_function(bridge, upstream):
    upstream.always = calls(function_call("patch", input="*** Patch"))
    for fields, function in [
        ({"name": "patch"}, {"name": "patch", "arguments": "*** Patch"}),
        ({"custom": {"name": "patch"}}, None),
    ]:
        answer = bridge.chat(tools=[{"type": "custom", **fields}]).json()
        (call,) = answer["choices"][0]["message"]["tool_calls"]
        assert (call["custom"]["input"], call.get("function")) == ("*** Patch", function)


def test_thoughts_can_be_excluded_from_chat(bridge, upstream):
    upstream.always = says(thought("Hmm"), "Yes")
    assert "Hmm" in bridge.chat(reasoning={"exclude": False}).text
    assert "Hmm" not in bridge.chat(reasoning={"exclude": True}).text
