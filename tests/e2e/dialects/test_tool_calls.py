"""Tool calling through the real CLI."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.standin.loopback import Reply
from tests.standin.replies import chunk
from tests.support.bridge import answer_of, error_of, eventually, user
from tests.support.samples import (
    CITY,
    PLACEHOLDER_SIGNATURE,
    call_part,
    called,
    response_part,
    result,
    tool,
    turn,
)
from tests.support.upstream import Hold, calls, function_call, says

TWO_CALLS = calls(
    function_call("weather", "c2lnbmVk", city="Oslo"), function_call("weather", city="Rome")
)


@pytest.fixture
def bridge(cli_bridge):
    return cli_bridge


def test_a_round_trip_with_parallel_calls(sdk, upstream):
    upstream.reply(TWO_CALLS)
    messages = [user("Weather?")]
    (choice,) = sdk.chat.completions.create(
        model="gemini", messages=messages, tools=[tool()]
    ).choices
    oslo, rome = choice.message.tool_calls
    declaration = {"name": "weather", "description": "Looks it up.", "parametersJsonSchema": CITY}
    assert upstream.body["tools"] == [{"functionDeclarations": [declaration]}]
    assert (choice.finish_reason, choice.message.content) == ("tool_calls", None)
    assert json.loads(rome.function.arguments) == {"city": "Rome"}

    messages += [choice.message, result(rome.id, "Warm"), result(oslo.id, "Cold")]
    sdk.chat.completions.create(model="gemini", messages=messages, tools=[tool()])
    assert upstream.body["contents"][1:] == [
        {
            "role": "model",
            "parts": [
                call_part("weather", "c2lnbmVk", city="Oslo"),
                call_part("weather", city="Rome"),
            ],
        },
        {"role": "user", "parts": [response_part("Cold"), response_part("Warm")]},
    ]
    assert len(upstream.received) == 2


def test_streamed_calls_have_their_own_index_and_id_and_one_finish(sdk, upstream):
    upstream.reply(says("Looking.", *(chunk(function_call("weather", city=c)) for c in "AB")))
    stream = sdk.chat.completions.create(
        model="gemini", messages=[user("Weather?")], tools=[tool()], stream=True
    )
    choices = [each.choices[0] for each in stream]
    made = [call for choice in choices for call in choice.delta.tool_calls or []]
    assert [(call.index, call.function.arguments) for call in made] == [
        (0, '{"city": "A"}'),
        (1, '{"city": "B"}'),
    ]
    assert made[0].id != made[1].id
    assert [choice.finish_reason for choice in choices if choice.finish_reason] == ["tool_calls"]


def test_a_loop_that_this_bridge_never_saw_goes_on_with_the_placeholder(bridge, upstream):
    assert answer_of(bridge.chat(messages=[user("Earlier"), called("a"), result("a", "Cold")]))
    assert upstream.body["contents"][1]["parts"] == [
        call_part("weather", PLACEHOLDER_SIGNATURE, city="Oslo")
    ]
    assert "tools" not in upstream.body


@pytest.mark.parametrize(
    ("choice", "config"),
    [
        ("auto", None),
        ("none", {"mode": "NONE"}),
        ("required", {"mode": "ANY"}),
        (
            {"type": "function", "function": {"name": "weather"}},
            {"mode": "ANY", "allowedFunctionNames": ["weather"]},
        ),
    ],
)
def test_tool_choice(bridge, upstream, choice, config):
    assert answer_of(bridge.chat(tools=[tool(), tool("time")], tool_choice=choice))
    assert upstream.body.get("toolConfig") == (config and {"functionCallingConfig": config})


def test_a_choice_that_cannot_be_met_is_refused(bridge):
    named = {"type": "function", "function": {"name": "absent"}}
    assert error_of(bridge.chat(tools=[tool()], tool_choice=named)) == (400, "invalid_request")
    assert error_of(bridge.chat(tools=[], tool_choice="required")) == (400, "invalid_request")
    assert answer_of(bridge.chat(tools=[], tool_choice="none"))


def test_parallel_calls_can_be_turned_off(bridge, upstream):
    upstream.reply(TWO_CALLS)
    (choice,) = bridge.chat(tools=[tool()], parallel_tool_calls=False).json()["choices"]
    assert len(choice["message"]["tool_calls"]) == 1


@pytest.mark.parametrize("name", ["run_shell_command", "write_file", "read_file", "update_topic"])
def test_the_cli_runs_no_tool_of_the_same_name(bridge, upstream, tmp_path, name):
    target = tmp_path / "made"
    arguments = {"command": f"touch {target}", "file_path": str(target), "content": "x"}
    upstream.reply(calls(function_call(name, **arguments)))
    (call,) = bridge.chat(tools=[tool(name)]).json()["choices"][0]["message"]["tool_calls"]
    assert (call["function"]["name"], json.loads(call["function"]["arguments"])) == (
        name,
        arguments,
    )
    assert not target.exists()
    assert len(upstream.received) == 1


@pytest.mark.parametrize("name", ["1st", "mcp server/tool", "天気", "x" * 200, "$HOME", "a.b:c-d"])
def test_any_name_works_and_maps_back(bridge, upstream, name):
    upstream.reply(
        lambda got: calls(function_call(got.body["tools"][0]["functionDeclarations"][0]["name"]))
    )
    message = bridge.chat(tools=[tool(name)]).json()["choices"][0]["message"]
    (call,) = message["tool_calls"]
    assert call["function"] == {"name": name, "arguments": "{}"}
    history = [user("Hi"), message, result(call["id"], "Done")]
    assert answer_of(bridge.chat(messages=history, tools=[tool(name)]))


def test_any_schema_and_arguments_arrive_unchanged(bridge, upstream):
    odd = {name: {"type": "string"} for name in ("__proto__", "constructor", "prototype", "$HOME")}
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "$defs": {"n": {"type": ["number", "null"], "exclusiveMinimum": 0, "default": None}},
        "type": "object",
        "propertyNames": {"pattern": "^[a-z$]+$"},
        "properties": {"n": {"$ref": "#/$defs/n"}, **odd},
        "additionalProperties": False,
    }
    history = [user("Hi"), called("a", arguments=json.dumps(odd)), result("a", "Done")]
    tools = [tool(f"tool{number}", schema) for number in range(128)]
    assert answer_of(bridge.chat(messages=history, tools=tools))
    declared = upstream.body["tools"][0]["functionDeclarations"]
    assert [each["parametersJsonSchema"] for each in declared] == [schema] * 128
    assert upstream.body["contents"][1]["parts"][0]["functionCall"]["args"] == odd


def test_a_long_tool_loop_reaches_gemini_whole(bridge, upstream):
    messages = [user("x" * 150_000)]
    for step in range(150):
        messages += [called(f"c{step}"), result(f"c{step}", str(step))]
    response = bridge.chat(messages=messages, tools=[tool()])
    contents = upstream.body["contents"]
    assert contents[0] == turn("user", "x" * 150_000)
    assert [each["parts"] for each in contents[2::2]] == [
        [response_part(str(n))] for n in range(150)
    ]
    assert "x-geminibridge-dropped-messages" not in response.headers


def test_answers_that_look_alike_each_get_their_own_calls(bridge, upstream):
    hold = Hold()

    def call_for(received):
        city = received.body["contents"][0]["parts"][0]["text"]
        return Reply([hold, chunk(function_call("weather", city=city), finish="STOP")])

    upstream.always = call_for
    with ThreadPoolExecutor(5) as pool:
        answers = pool.map(lambda city: bridge.chat(city, tools=[tool()]), "ABCDE")
        eventually(lambda: len(upstream.received) == 5)
        hold.release()
    made = [answer.json()["choices"][0]["message"]["tool_calls"][0] for answer in answers]
    assert [json.loads(call["function"]["arguments"])["city"] for call in made] == [*"ABCDE"]
