"""One suite for every provider."""

import json
import random
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import pytest

from tests.standin.loopback import Cut, Reply, sse
from tests.standin.replies import chunk, refusal
from tests.support import made_up_secrets as made_up
from tests.support.bridge import (
    FLASH,
    ForkedBridge,
    answer_of,
    chat_body,
    error_of,
    events_in,
    eventually,
    user,
)
from tests.support.other_upstreams import (
    anthropic_reply,
    anthropic_rules,
    error_reply,
    ollama_error,
    ollama_reply,
    ollama_rules,
    openai_reply,
    openai_rules,
)
from tests.support.programs import OLDER_CLI, gemini_cli
from tests.support.samples import PNG, PNG_URL, result, tool
from tests.support.shared_bridge import SharedBridge
from tests.support.systems import FOR_FETCH
from tests.support.upstream import Hold, Upstream, function_call, google_rules, says, text, thought

KEY = "the-providers-own-key"


def gemini_reply(*steps, calls=(), ending="stop"):
    steps = [text(step) if isinstance(step, str) else step for step in steps]
    parts = [function_call(name, **arguments) for name, arguments in calls]
    finish = {"stop": "STOP", "length": "MAX_TOKENS"}.get(ending)
    return Reply([*steps, chunk(*parts, finish=finish)] if ending else steps)


@dataclass
class Kind:
    declaration: str
    reply: Callable = gemini_reply
    refusal: Callable = refusal
    rules: Callable = google_rules
    settings: dict = field(default_factory=dict)
    is_agent: bool = False
    has_key: bool = True


KEYED = 'api_key_env = "OWN_KEY"\n'
KINDS = {
    "cli": Kind(f'{KEYED}type = "cli"'),
    "cli-older": Kind(f'{KEYED}type = "cli"', settings={"GEMINI_CLI_PATH": gemini_cli(OLDER_CLI)}),
    "cli-vertex": Kind(f'{KEYED}type = "cli"', settings={"GOOGLE_GENAI_USE_VERTEXAI": "true"}),
    "gemini-api": Kind(f'{KEYED}type = "gemini-api"'),
    "vertex": Kind(f'{KEYED}type = "vertex"'),
    "openai-compatible": Kind(
        f'{KEYED}type = "openai-compatible"\nbase_url = "URL/v1"',
        openai_reply,
        error_reply,
        openai_rules,
    ),
    "anthropic": Kind(
        f'{KEYED}type = "anthropic"\nbase_url = "URL"',
        anthropic_reply,
        error_reply,
        anthropic_rules,
    ),
    "ollama": Kind(
        'type = "ollama"\nbase_url = "URL"', ollama_reply, ollama_error, ollama_rules, has_key=False
    ),
    "acp": Kind(
        'type = "acp"\nauth_method = "gemini-api-key"\n'
        f"env = {['GEMINI_API_KEY', 'GOOGLE_GEMINI_BASE_URL', *FOR_FETCH]}",
        settings={"GEMINI_API_KEY": KEY, **FOR_FETCH},
        is_agent=True,
    ),
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in KINDS],
)
def kind(request):
    return KINDS[request.param]


@pytest.fixture(scope="module")
def shared_upstream(kind):
    with Upstream(kind.rules, default_reply=kind.reply("Hello", " there\u2028.")) as upstream:
        yield upstream


@pytest.fixture(scope="module")
def shared_bridge(tmp_path_factory, shared_upstream, kind):
    settings = {"BACKEND": "gemini-api", "OWN_KEY": KEY, **kind.settings}
    declaration = kind.declaration.replace('"URL', f'"{shared_upstream.url}')

    def make_bridge():
        bridge = ForkedBridge(tmp_path_factory.mktemp("provider"), shared_upstream, **settings)
        bridge.own("geminibridge.toml").write_text(
            f"[providers.tested]\n{declaration}\n"
            f'[aliases.gemini]\nprovider = "tested"\nmodel = "{FLASH}"\n'
        )
        return bridge

    with SharedBridge(make_bridge, shared_upstream) as shared:
        yield shared


@pytest.fixture
def google(kind, upstream):
    if kind.reply is not gemini_reply or kind.is_agent:
        pytest.skip("this provider does not read Google's replies")
    return upstream


def test_text_images_and_usage(bridge, upstream, kind):
    picture = {"type": "image_url", "image_url": {"url": PNG_URL}}
    messages = [{"role": "system", "content": "Be-brief"}, user(["Look-here", picture])]
    response = bridge.chat(messages=messages, temperature=0, stop=[*"123456"])
    assert answer_of(response) == "Hello there\u2028."
    assert response.json()["usage"].items() >= {"prompt_tokens": 7, "completion_tokens": 3}.items()
    assert response.headers["x-geminibridge-provider"] == "tested"
    received = upstream.last
    assert all(words.encode() in received.raw for words in ("Be-brief", "Look-here", PNG))
    assert (KEY in str(received.headers)) == kind.has_key
    if re.search(r'type = "(cli|acp)"', kind.declaration):
        assert re.match(r"GeminiCLI.*; geminibridge\)", received.headers["user-agent"])


def test_it_streams_and_hangs_up(bridge, upstream, kind):
    upstream.reply(kind.reply("Early", Hold()))
    with bridge.stream() as response:
        assert any("Early" in line for line in response.iter_lines())
    eventually(lambda: upstream.last.hung_up)


def test_tools_work_or_are_refused_and_not_advertised(bridge, upstream, kind):
    upstream.reply(kind.reply(calls=[("weather", {"city": "Oslo"}), ("weather", {"city": "Rome"})]))
    tools = [tool(), tool("1 odd/name")]
    response = bridge.chat(tools=tools)
    advertised = bridge.http.post("/api/show", json={"model": "gemini"}).json()["capabilities"]
    assert ("tools" in advertised) != kind.is_agent
    if kind.is_agent:
        assert error_of(response) == (400, "invalid_request")
        assert "does not support tools" in response.text
        return
    (choice,) = response.json()["choices"]
    made = choice["message"]["tool_calls"]
    assert choice["finish_reason"] == "tool_calls"
    assert [json.loads(call["function"]["arguments"])["city"] for call in made] == ["Oslo", "Rome"]
    results = [result(call["id"], f"result-{index}") for index, call in enumerate(made)]
    results[0]["content"] = ["result-0", {"type": "image_url", "image_url": PNG_URL}]
    assert answer_of(bridge.chat(messages=[user("Hi"), choice["message"], *results], tools=tools))
    assert 0 < upstream.last.raw.index(b"result-0") < upstream.last.raw.index(b"result-1")
    assert PNG.encode() in upstream.last.raw


def test_a_length_stop(bridge, upstream, kind):
    upstream.reply(kind.reply("Half", ending="length"))
    reason = bridge.chat().json()["choices"][0]["finish_reason"]
    assert reason == ("stop" if kind.is_agent else "length")  # over plain ACP the CLI does not say


@pytest.mark.parametrize("steps", [["Half"], ["Half", Cut()]], ids=["unfinished", "cut"])
def test_a_cut_answer_never_looks_finished(bridge, upstream, kind, steps):
    upstream.always = kind.reply(*steps, ending=None)
    assert error_of(bridge.chat()) == (500, "model_error")
    assert "[DONE]" not in events_in(bridge.chat(stream=True))


def test_an_empty_answer_is_an_error(bridge, upstream, kind):
    upstream.always = kind.reply()
    assert error_of(bridge.chat()) == (500, "model_error")


def test_a_passing_failure_is_retried(bridge, upstream, kind):
    upstream.reply(kind.refusal(503, "Overloaded."))
    assert answer_of(bridge.chat())
    assert len(upstream.received) == 2


@pytest.mark.parametrize(
    ("status", "error"),
    [
        (400, (400, "invalid_request")),
        (401, (500, "model_error")),
        (404, (400, "model_not_found")),
        (429, (429, "upstream_rate_limit")),
    ],
)
def test_refusals_are_normalised_and_quote_no_key(bridge, upstream, kind, status, error):
    upstream.always = kind.refusal(
        status, f"That was not found for {KEY if kind.has_key else 'you'}."
    )
    response = bridge.http.post("/v1/chat/completions", json=chat_body(stream=True))
    assert error_of(response) == error
    assert "That was not found" in response.text
    assert KEY not in response.text
    assert len(upstream.received) == 1


@pytest.mark.parametrize(
    ("code", "error"), [(429, (429, "upstream_rate_limit")), (503, (500, "model_error"))]
)
def test_an_error_inside_a_200_is_that_failure(bridge, google, code, error):
    google.always = Reply([sse({"error": {"code": code, "message": "In Google's words."}})])
    response = bridge.chat()
    assert error_of(response) == error
    assert "In Google's words." in response.text


def test_a_429_carries_googles_own_message(bridge, google):
    google.reply(refusal(429, "Quota exceeded for metric: requests, limit: 10."))
    message = bridge.chat().json()["error"]["message"]
    assert message == "Quota exceeded for metric: requests, limit: 10."


def test_text_thoughts_and_numbers_are_exact_both_ways(bridge, google):
    musings = ["  First **Plan** it.\n\n", "**Next**  then  "]
    arguments = {"z": 1234567890123456789, "1": 1.0}
    raw_separator = text("a\u2028b").replace(b"\\u2028", "\u2028".encode())
    call = chunk(function_call("weather", **arguments))
    google.reply(says(*map(thought, musings), raw_separator, call))
    message = bridge.chat(tools=[tool()]).json()["choices"][0]["message"]
    (made,) = message["tool_calls"]
    assert (message["content"], message["reasoning_content"]) == ("a\u2028b", "".join(musings))
    assert made["function"]["arguments"] == json.dumps(arguments)
    assert len(google.received) == 1

    bridge.chat(messages=[user("Hi"), message, result(made["id"], "Done")])
    assert b'{"z":1234567890123456789,"1":1.0}' in google.last.raw


def test_answers_that_end_together_are_never_mixed_up(bridge, google):
    for _ in range(10):
        google.reset()
        hold = Hold()
        replies = {
            "call": Reply([hold, chunk(function_call("weather", city="Oslo"), {}, finish="STOP")]),
            "blocked": Reply([hold, sse({"promptFeedback": {"blockReason": "SAFETY"}})]),
            "long": says(hold, "Same.", finish="MAX_TOKENS"),
            "done": says(hold, "Same."),
        }
        google.always = lambda got, by=replies: by[got.body["contents"][0]["parts"][0]["text"]]
        with ThreadPoolExecutor(4) as pool:
            answers = pool.map(lambda name: bridge.chat(name, tools=[tool()]), replies)
            eventually(lambda: len(google.received) == 4)
            hold.release()
        choices = [answer.json()["choices"][0] for answer in answers]
        assert [(c["finish_reason"], "tool_calls" in c["message"]) for c in choices] == [
            ("tool_calls", True),
            ("content_filter", False),
            ("length", False),
            ("stop", False),
        ]


def test_a_secret_reaches_only_a_local_model(bridge, upstream, kind):
    secret = made_up.value_for("ALNUM", random.Random(5))
    assert answer_of(bridge.chat(f"API_TOKEN={secret}"))
    assert (secret.encode() in upstream.last.raw) == (kind is KINDS["ollama"])
