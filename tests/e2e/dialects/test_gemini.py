"""Gemini's own API, with Google's own SDK."""

import json

import pytest
from google import genai
from google.genai import errors, types

from tests.standin.loopback import Cut, Reply, json_reply, sse
from tests.standin.replies import chunk, refusal, vector_for
from tests.support.bridge import FLASH, TOKEN, eventually
from tests.support.upstream import BAD_KEY, Hold, over_quota, pause, says, text

WHOLE = f"/v1beta/models/{FLASH}:generateContent"
STREAM = f"/v1beta/models/{FLASH}:streamGenerateContent"
HI = {"contents": [{"role": "user", "parts": [{"text": "Hi"}]}]}
TOOLS = {"tools": [{"function_declarations": [{"name": "look"}]}]}


def google_sdk(bridge, key=TOKEN, **options):
    return genai.Client(api_key=key, http_options={"base_url": bridge.url, **options})


def turns(count):
    roles = ("user", "model")
    return [{"role": roles[at % 2], "parts": [{"text": str(at)}]} for at in range(count)]


def chunks_in(response):
    return [json.loads(line[5:]) for line in response.text.splitlines() if line.startswith("data:")]


@pytest.fixture
def gemini(bridge):
    with google_sdk(bridge) as client:
        yield client


@pytest.mark.parametrize("version", ["v1", "v1beta"])
def test_the_sdk_generates_streams_counts_embeds_and_lists(either, upstream, version):
    with google_sdk(either, api_version=version) as client:
        models = client.models
        assert models.generate_content(model="gpt-4o-mini", contents="Hi").text == "Hello there."
        assert upstream.last.target == WHOLE
        stream = models.generate_content_stream(model="gemini", contents="Hi")
        assert "".join(each.text for each in stream) == "Hello there."
        assert upstream.last.target == f"{STREAM}?alt=sse"
        assert models.count_tokens(model="gemini", contents="Hi").total_tokens > 0
        assert upstream.last.target.endswith(f"{FLASH}:countTokens")
        found = models.embed_content(model="text-embedding-3-large", contents="a").embeddings
        assert found[0].values == vector_for("a")
        assert f"models/{FLASH}" in [each.name for each in models.list(config={"page_size": 3})]
        assert models.get(model="gemini").input_token_limit == 1_048_576
    assert not any(TOKEN in str(each.headers) + each.target for each in upstream.received)


def test_the_body_and_the_reply_are_unchanged(either, upstream):
    body = {
        "system_instruction": {"parts": [{"text": "Be brief."}]},
        "contents": [{"parts": [{"text": "a", "thought_signature": "-_-_"}, {"text": ""}]}],
        "tools": [{"code_execution": {}}],
        "generation_config": {"max_output_tokens": 5},
    }
    part = {"executableCode": {"code": "1"}, "neverHeardOf": [1.5]}
    sent = [
        {"candidates": [{"content": {"parts": [part]}}], "news": {"a_b": None}},
        {"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}]},
    ]
    upstream.reply(*[Reply([sse(each) for each in sent])] * 2, json_reply(sent[0]))
    assert chunks_in(either.http.post(f"{STREAM}?alt=sse", json=body)) == sent
    assert either.http.post(STREAM, json=body).json() == sent
    assert either.http.post(WHOLE, json=body).json() == sent[0]
    assert [each.body for each in upstream.received] == [body | {"store": False}] * 3


def test_the_window_holds_for_plain_chat_alone(bridge, upstream):
    response = bridge.http.post(WHOLE, json={"contents": turns(25)})
    assert upstream.body["contents"] == turns(25)[5:]
    assert response.headers["x-geminibridge-dropped-messages"] == "5"
    bridge.http.post(WHOLE, json={"contents": turns(25), **TOOLS})
    assert upstream.body["contents"] == turns(25)


def test_the_owners_settings_hold(direct_bridge, upstream):
    bridge = direct_bridge(
        WEB_SEARCH="false", GEMINI_SAFETY_THRESHOLD="OFF", DAILY_BUDGET_USD="0.000001"
    )
    for tools, words in [
        ({"google_search": {}}, "WEB_SEARCH"),
        ({"exaAiSearch": {}}, "exaAiSearch"),
    ]:
        refused = bridge.http.post(WHOLE, json=HI | {"tools": [tools, *TOOLS["tools"]]})
        assert (refused.status_code, words in refused.text, upstream.received) == (400, True, [])
    own = {"category": "HARM_CATEGORY_HARASSMENT", "threshold": "BLOCK_ONLY_HIGH"}
    bridge.http.post(WHOLE, json=HI | {"safety_settings": [own]}).raise_for_status()
    first, *others = upstream.body["safetySettings"]
    assert (first, [each["threshold"] for each in others]) == (own, ["OFF"] * 3)

    spent = bridge.http.post(WHOLE, json=HI)
    error = spent.json()["error"]
    assert (error["code"], error["status"]) == (429, "RESOURCE_EXHAUSTED")
    assert "spending cap" in error["message"]
    assert error["details"][-1]["retryDelay"] == spent.headers["x-geminibridge-reset"] + "s"
    assert bridge.http.post(f"/v1/models/{FLASH}:countTokens", json=HI).json()["totalTokens"]


def test_a_name_that_asks_for_search_gets_it(bridge, upstream):
    bridge.http.post("/v1/models/gemini:search:generateContent", json=HI).raise_for_status()
    assert upstream.body["tools"] == [{"googleSearch": {}}]


def test_each_way_to_present_the_token(bridge):
    assert bridge.anonymous("POST", f"{WHOLE}?key={TOKEN}", json=HI).status_code == 200
    assert bridge.anonymous("GET", f"/api/tags?key={TOKEN}").status_code == 401
    refused = bridge.anonymous("POST", f"/v1/models/{FLASH}:generateContent?key=wrong", json=HI)
    assert refused.json()["error"]["status"] == "UNAUTHENTICATED"
    assert TOKEN not in bridge.output


def test_the_model_list_has_the_shape_that_its_caller_reads(bridge):
    assert bridge.http.get("/v1/models").json().keys() == {"object", "data", "has_more"}
    googles = bridge.anonymous("GET", "/v1/models", {"x-goog-api-key": TOKEN})
    assert googles.json().keys() == {"models"}
    assert bridge.http.get("/v1beta/models").json().keys() > {"models", "data"}


def test_googles_refusal_passes_through_but_not_that_of_the_bridges_key(direct_bridge, upstream):
    bridge = direct_bridge()
    detail = {"@type": "type.googleapis.com/google.rpc.BadRequest", "fieldViolations": [{}]}
    for status in (400, 404):
        upstream.reply(refusal(status, "No.", detail))
        sent = json.loads(refusal(status, "No.", detail).steps[0])
        response = bridge.http.post(WHOLE, json=HI)
        assert (response.status_code, response.json()) == (status, sent)
    upstream.reply(over_quota(36, "PerDay"), BAD_KEY)
    daily = bridge.http.post(WHOLE, json=HI)
    quota, delay = daily.json()["error"]["details"]
    assert quota["violations"] == [{"quotaId": "PerDay"}]
    assert delay["retryDelay"] == daily.headers["x-geminibridge-reset"] + "s" != "36s"
    assert "GEMINI_API_KEY" in bridge.http.post(WHOLE, json=HI).json()["error"]["message"]


def test_a_stream_that_stops_short_is_an_error_in_both_forms(bridge, gemini, upstream):
    upstream.always = Reply([text("Half"), pause(0.02), Cut()])
    with pytest.raises(errors.ServerError, match="cut off"):
        list(gemini.models.generate_content_stream(model="gemini", contents="Hi"))
    *_, event, bare = bridge.http.post(f"{STREAM}?alt=sse", json=HI).text.split("\n\n")
    assert json.loads(event[5:]) == json.loads(bare)
    assert bridge.http.post(STREAM, json=HI).json()[-1] == json.loads(bare)
    assert len(upstream.received) == 3


def test_the_sdk_survives_keep_alives_and_a_silent_think_is_not_cut(direct_bridge, upstream):
    bridge = direct_bridge(GEMINI_CLI_TIMEOUT="0.2")
    upstream.reply(says(pause(0.7), "Late"), says(pause(0.7), "Plain"))
    config = types.GenerateContentConfig(**TOOLS)
    with google_sdk(bridge) as client:
        chat = client.chats.create(model="gemini", config=config)
        assert "Late" in [each.text for each in chat.send_message_stream("Hi")]
        assert [turn.role for turn in chat.get_history(curated=True)][:2] == ["user", "model"]
        plain = client.models.generate_content_stream(model="gemini", contents="Hi")
        assert "Plain" in [each.text for each in plain]


def test_a_generation_is_booked_and_a_count_is_not(bridge, upstream):
    upstream.reply(Reply([chunk({"text": "a"}, finish="STOP", thoughtsTokenCount=5)]))
    generated = bridge.log_of(bridge.http.post(WHOLE, json=HI))
    assert generated["output_tokens"] == 8
    counted = bridge.log_of(bridge.http.post(f"/v1/models/{FLASH}:countTokens", json=HI))
    assert not counted.get("output_tokens")


def test_hanging_up_ends_the_upstreams_work(either, upstream):
    upstream.reply(says(hold := Hold(), "Never"))
    with either.begin(HI, WHOLE):
        eventually(lambda: upstream.received)
    eventually(lambda: upstream.last.hung_up)
    hold.release()


@pytest.mark.parametrize(
    ("path", "name"),
    [
        (f"/v1beta/models/{FLASH}:batchGenerateContent", "Batch"),
        ("/v1beta/tunedModels", "Tuning"),
        ("/v1beta/auth_tokens", "Live"),
    ],
)
def test_what_is_not_served_is_named(bridge, path, name):
    error = bridge.http.post(path, json={}).json()["error"]
    assert (error["code"], name in error["message"]) == (404, True)


def test_vertex_gets_what_it_has_fields_for(new_bridge, upstream):
    vertex = {"GOOGLE_API_KEY": "a-key", "GOOGLE_VERTEX_BASE_URL": upstream.url}
    bridge = new_bridge(BACKEND="vertex", **vertex).start()
    wrapped = {"generateContentRequest": {"model": "models/gemini", **HI}}
    assert bridge.http.post("/v1/models/gemini:countTokens", json=wrapped).json()["totalTokens"]
    assert bridge.http.post(WHOLE, json=HI | {"store": False}).is_success
    assert [each.body for each in upstream.received] == [HI, HI]
