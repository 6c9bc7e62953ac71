"""geminibridge.toml at work: aliases, several keys, fallback, and other upstreams' habits."""

import json

import pytest

from tests.standin.loopback import Reply, json_reply
from tests.standin.replies import refusal
from tests.support.bridge import FLASH, answer_of, error_of, events_in, eventually, user
from tests.support.other_upstreams import (
    anthropic_event,
    anthropic_reply,
    anthropic_rules,
    error_reply,
    ollama_rules,
    openai_delta,
    openai_reply,
    openai_rules,
)
from tests.support.samples import result, tool
from tests.support.upstream import BAD_KEY, Upstream, over_quota, pause, text


@pytest.fixture
def local():
    with Upstream(openai_rules) as upstream:
        upstream.always = openai_reply("From the local model.")
        yield upstream


@pytest.fixture
def routed(new_bridge, local):
    def start(toml="", **settings):
        bridge = new_bridge(**{"BACKEND": "gemini-api", **settings})
        bridge.own("geminibridge.toml").write_text(
            f'[providers.local]\ntype = "openai-compatible"\nbase_url = "{local.url}/v1"\n{toml}'
        )
        return bridge.start()

    return start


def test_aliases_limits_and_the_catch_all(routed, local):
    bridge = routed(
        """
        [aliases.small]
        provider = "local"
        model = "qwen3:4b"
        features = ["completion"]
        context_tokens = 4096
        output_tokens = 100
        catch_all = true
        """
    )
    for name, model in [("small", "qwen3:4b"), ("anything", "qwen3:4b"), ("local/a/b", "a/b")]:
        assert bridge.chat(model=name, max_tokens=500).headers["x-geminibridge-model"] == model
        assert local.body["model"] == model
    assert local.received[0].body["max_tokens"] == 100
    assert "authorization" not in local.last.headers
    assert "small" in [model["id"] for model in bridge.http.get("/v1/models").json()["data"]]
    listed = {model["name"]: model for model in bridge.http.get("/api/tags").json()["models"]}
    assert listed["small"]["capabilities"] == ["completion"]
    assert "does not support tools" in bridge.chat(model="small", tools=[tool()]).text


def test_fallback_only_where_configured_and_only_before_output(routed, upstream, local):
    bridge = routed(f'[aliases.steady]\nmodel = "{FLASH}"\nfallback = ["local/spare"]')
    upstream.reply(over_quota(), over_quota(), Reply([text("Half")]), refusal(400, "Bad."))
    response = bridge.chat(model="steady", stream=True)
    assert "From the local model." in response.text
    assert response.headers["x-geminibridge-model"] == "spare"
    assert bridge.log_of(response).items() >= {"model": "spare", "provider": "local"}.items()
    assert error_of(bridge.chat(model=FLASH)) == (429, "upstream_rate_limit")
    assert "error" in events_in(bridge.chat(model="steady", stream=True))[-1]
    assert error_of(bridge.chat(model="steady")) == (400, "invalid_request")
    assert len(local.received) == 1


@pytest.mark.parametrize("backend", ["cli", "gemini-api"])
def test_keys_take_turns_and_rest(routed, upstream, backend):
    bridge = routed(
        f'[providers.{backend}]\napi_key_env = ["KEY_A", "KEY_B"]',
        BACKEND=backend,
        KEY_A="key-a",
        KEY_B="key-b",
    )

    def keys_used(requests):
        upstream.received.clear()
        assert all(answer_of(bridge.chat()) for _ in range(requests))
        return "".join(received.headers["x-goog-api-key"][-1] for received in upstream.received)

    assert keys_used(4) == "abab"
    upstream.reply(over_quota(0))
    assert keys_used(1) == "ab"

    upstream.reply(over_quota(40), BAD_KEY)
    for _ in range(2):
        upstream.received.clear()
        response = bridge.chat()
        assert error_of(response) == (429, "upstream_rate_limit")
        assert 0 < int(response.headers["retry-after"]) <= 40
    assert not upstream.received

    upstream.always = BAD_KEY
    response = bridge.chat(model="gpt-4")  # a quota is for one model
    assert error_of(response) == (503, "no_usable_key")
    assert f"in {response.headers['x-geminibridge-reset']} seconds" in response.text
    assert "retry-after" not in response.headers


def test_a_403_for_one_model_leaves_the_others_working(routed, upstream):
    bridge = routed(
        '[providers.gemini-api]\napi_key_env = ["KEY_A", "KEY_B"]', KEY_A="a", KEY_B="b"
    )
    upstream.reply(*[refusal(403, "Permission denied on this model (or it may not exist).")] * 2)
    assert "Permission denied" in bridge.chat(model="gpt-4").text
    assert answer_of(bridge.chat())
    assert bridge.http.get("/ready").is_success


def test_another_vendors_embeddings(routed, local):
    bridge = routed('features = ["embedding"]')
    data = [{"index": index, "embedding": [index]} for index in (1, 0)]
    local.reply(json_reply({"data": data, "usage": {"prompt_tokens": 2}}))
    answer = bridge.http.post("/api/embed", json={"model": "local/e", "input": ["a", "b"]}).json()
    assert (answer["embeddings"], answer["prompt_eval_count"]) == ([[0], [1]], 2)
    assert local.body == {"model": "e", "input": ["a", "b"]}


def test_the_habits_of_compatible_servers(routed, local):
    bridge = routed()
    parts = [{"type": "text", "text": "In "}, {"type": "text", "text": "parts."}]
    whole = {"choices": [{"message": {"content": parts}, "finish_reason": "STOP"}]}
    local.reply(json_reply(whole), error_reply(429, "Slow down.", retry_after="12"))
    assert answer_of(bridge.chat(model="local/m")) == "In parts."
    assert bridge.chat(model="local/other").headers["retry-after"] == "12"

    local.reply(Reply([b"<html>"], content_type="text/html"))
    assert "cannot read" in bridge.chat(model="local/m").text

    local.reply(openai_reply(openai_delta(reasoning="Hmm"), calls=[("weather", {})]))
    (call,) = bridge.chat(model="local/m", tools=[tool()]).json()["choices"][0]["message"][
        "tool_calls"
    ]
    history = [user("Hi"), {"role": "assistant", "tool_calls": [call]}, result(call["id"], "Cold")]
    assert answer_of(
        bridge.chat(model="local/m", messages=history, tools=[tool()], tool_choice="none")
    )
    assert local.body["messages"][1]["reasoning"] == "Hmm"
    assert "tools" not in local.body


def test_a_compatible_upstream_that_refuses_a_field_is_asked_without_it(routed, local):
    def picky(received):
        if "stop" in received.body:
            return error_reply(400, "Unsupported parameter: 'stop' is not supported here.")
        if "max_tokens" in received.body:
            return error_reply(400, "Unsupported: 'max_tokens'. Use 'max_completion_tokens'.")
        return openai_reply("One. Two.")

    bridge, local.always = routed(), picky
    for calls_so_far in (3, 4):
        assert answer_of(bridge.chat(model="local/m", stop=" Two", max_tokens=50)) == "One."
        assert (len(local.received), local.body["max_completion_tokens"]) == (calls_so_far, 50)


def test_a_model_that_cannot_reason_beside_tools_still_reasons_without(routed, local):
    bridge = routed('[models."gpt-6-sol"]\nthinking = { high = "high" }')
    for more in ({"tools": [tool()]}, {"tools": [tool()], "reasoning_effort": None}, {}):
        assert answer_of(
            bridge.chat(model="local/gpt-6-sol", **{"reasoning_effort": "high"} | more)
        )
    efforts = [each.body.get("reasoning_effort") for each in local.received]
    assert efforts == ["high", "none", "none", "high"]


def test_claudes_hidden_thinking_is_no_silence_and_goes_back_with_its_call(routed):
    hidden = {"type": "redacted_thinking", "data": "abc"}

    def thinks(signature, *meanwhile):
        block = {"type": "thinking", "thinking": "", "signature": ""}
        signed = {"type": "signature_delta", "signature": signature}
        return anthropic_reply(
            anthropic_event("content_block_start", index=8, content_block=block),
            *meanwhile,
            anthropic_event("content_block_delta", index=8, delta=signed),
            "Looking.",
            anthropic_event("content_block_start", index=9, content_block=hidden),
            calls=[("weather", {})],
        )

    def sent_back_after(reply, model="claude/m"):
        claude.reply(reply)
        said = bridge.chat(model="claude/m", tools=[tool()]).json()["choices"][0]["message"]
        history = [user("Hi"), said, result(said["tool_calls"][0]["id"], "Cold")]
        assert answer_of(bridge.chat(model=model, messages=history, tools=[tool()])) == "Done."
        return claude.body["messages"][1]["content"][:-1]

    with Upstream(anthropic_rules) as claude:
        claude.always = anthropic_reply("Done.")
        bridge = routed(
            f'[providers.claude]\ntype = "anthropic"\nbase_url = "{claude.url}"',
            ANTHROPIC_API_KEY="claude-key",
            GEMINI_CLI_TIMEOUT=1,
        )
        said = {"type": "text", "text": "Looking."}
        thought = {"type": "thinking", "thinking": "", "signature": "good"}
        pings = [pause(0.1), anthropic_event("ping")] * 12
        assert sent_back_after(thinks("good", *pings)) == [thought, said, hidden]
        assert sent_back_after(thinks("good"), "claude/another") == [said]
        assert sent_back_after(thinks("stale")) == [said]


def test_a_schema_is_closed_for_anthropic(routed):
    count = {"type": "integer", "minimum": 1}
    schema = {"type": "object", "properties": {"minimum": {"oneOf": [count]}}}
    with Upstream(anthropic_rules) as claude:
        claude.always = anthropic_reply("{}")
        bridge = routed(
            f'[providers.claude]\ntype = "anthropic"\nbase_url = "{claude.url}"',
            ANTHROPIC_API_KEY="claude-key",
        )
        wanted = {"type": "json_schema", "json_schema": {"schema": schema}}
        assert answer_of(bridge.chat(model="claude/m", response_format=wanted)) == "{}"
    advised = {"type": "integer", "description": '{"minimum": 1}'}
    assert claude.body["output_config"]["format"]["schema"] == {
        "type": "object",
        "additionalProperties": False,
        "properties": {"minimum": {"anyOf": [advised]}},
    }


def test_an_ollama_beside_the_bridge(direct_bridge):
    """The client tier has the real one."""
    info = {"general.architecture": "qwen3", "qwen3.context_length": 40_960}
    shown = {"capabilities": ["completion", "tools", "thinking"], "model_info": info}
    call = {"function": {"name": "weather", "arguments": {"city": "Oslo"}}}
    lines = [{"message": {"tool_calls": [call]}}, {"done": True, "eval_count": 3}]
    answer = Reply(
        [f"{json.dumps(each)}\n".encode() for each in lines], 200, "application/x-ndjson"
    )
    with Upstream(ollama_rules) as real:
        real.list_models = lambda _: json_reply(
            {"models": [{"name": "qwen3:latest", "digest": "1"}]}
        )
        real.always = lambda got: json_reply(shown) if got.target == "/api/show" else answer
        bridge = direct_bridge(OLLAMA_URL=real.url)
        ours = eventually(
            lambda: (
                bridge.http.post("/api/show", json={"model": "qwen3"}).json().get("capabilities")
            )
        )
        assert ours == shown["capabilities"]
        asked = {"model": "qwen3", "messages": [user("Hi")], "tools": [tool()], "think": False}
        response = bridge.http.post("/api/chat", json=asked | {"options": {"num_ctx": 9}})
        assert '"arguments":{"city":"Oslo"}' in response.text
        assert real.body.items() >= {"options": {"num_ctx": 9}, "think": False}.items()
    assert error_of(bridge.chat(model="qwen3")) == (502, "upstream_unreachable")
    assert answer_of(bridge.chat())
