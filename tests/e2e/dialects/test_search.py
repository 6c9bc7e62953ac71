"""Google Search and URL context in each dialect, and Google's own knobs."""

import sqlite3
from contextlib import closing

import pytest

from tests.standin.loopback import sse
from tests.standin.replies import grounded, refusal
from tests.support.bridge import FLASH, answer_of, error_of, eventually, user
from tests.support.upstream import calls, function_call, says

ANSWER, QUOTED = "Été ☀️ in Tromsø. It is 3 °C.", "It is 3 °C."
URL, TITLE = "https://example.com/a (b)", "A [title](x) <b>"
FOUND = says(ANSWER[:9], ANSWER[9:], grounded(ANSWER, QUOTED, URL, TITLE))
SEARCH, FETCH = {"googleSearch": {}}, {"urlContext": {}}
WEATHER = {"type": "function", "function": {"name": "weather"}}
ASKED = [user("How warm?")]


def cited(citation):
    return citation["url"], ANSWER[citation["start_index"] : citation["end_index"]]


def test_chat_cites_in_characters_and_pays_for_the_search(sdk, bridge, upstream):
    upstream.always = FOUND
    asked = {"model": FLASH, "messages": ASKED, "web_search_options": {}}
    message = sdk.chat.completions.create(**asked).choices[0].message
    assert upstream.body["tools"] == [SEARCH]
    assert message.content == ANSWER
    assert [cited(each.url_citation.to_dict()) for each in message.annotations] == [(URL, QUOTED)]
    deltas = [
        c.choices[0].delta.to_dict() for c in sdk.chat.completions.create(**asked, stream=True)
    ]
    assert [a for d in deltas for a in d.get("annotations", [])] == message.to_dict()["annotations"]

    response = bridge.chat(tools=[{"googleSearch": {}, "urlContext": {}}])
    assert upstream.body["tools"] == [SEARCH, FETCH]
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        query = "SELECT searches, cost_usd FROM generations WHERE request_id = ?"
        wanted = [response.headers["x-request-id"]]
        eventually(lambda: database.execute("SELECT 1 FROM sqlite_master").fetchone())
        row = eventually(lambda: database.execute(query, wanted).fetchone())
    assert row == (1, pytest.approx(0.014, abs=0.0005))


def test_responses_cite_whole_and_streamed(sdk, upstream):
    upstream.always = FOUND
    asked = {"model": FLASH, "input": "How warm?", "tools": [{"type": "web_search"}]}
    with sdk.responses.stream(**asked) as stream:
        added = [e.annotation for e in stream if e.type == "response.output_text.annotation.added"]
        streamed = stream.get_final_response()
    whole = sdk.responses.create(**asked, tool_choice={"type": "web_search_preview"})
    for response in (streamed, whole):
        message, search = response.output
        assert [cited(each.to_dict()) for each in message.content[0].annotations] == [(URL, QUOTED)]
        assert (search.type, search.action.queries) == ("web_search_call", [QUOTED])
    assert len(added) == 1
    assert sdk.responses.create(model=FLASH, input="So?", previous_response_id=whole.id).output_text


def test_anthropics_blocks_and_citations(claude, upstream):
    page = {
        "retrievedUrl": "https://example.org/",
        "urlRetrievalStatus": "URL_RETRIEVAL_STATUS_SUCCESS",
    }
    read = {"content": {"parts": []}, "urlContextMetadata": {"urlMetadata": [page]}}
    upstream.always = says(
        ANSWER, grounded(ANSWER, QUOTED, URL, TITLE), sse({"candidates": [read]})
    )
    tools = [
        {"type": "web_search_20250305", "name": "web_search", "blocked_domains": []},
        {"type": "web_fetch_20250910", "name": "web_fetch"},
    ]
    asked = {"model": FLASH, "messages": ASKED, "max_tokens": 2000, "tools": tools}
    with claude.messages.stream(**asked) as stream:
        streamed = stream.get_final_message()
    whole = claude.messages.create(**asked, tool_choice={"type": "tool", "name": "web_search"})
    assert upstream.body["tools"] == [SEARCH, FETCH]
    for message in (streamed, whole):
        text, use, results, _, fetched = message.content
        assert [(each.url, each.cited_text) for each in text.citations] == [(URL, QUOTED)]
        assert (use.input, results.tool_use_id) == ({"query": QUOTED}, use.id)
        assert (results.content[0].title, fetched.content.url) == (TITLE, page["retrievedUrl"])
        assert message.usage.server_tool_use.web_search_requests == 1
    turns = [*ASKED, {"role": "assistant", "content": whole.content}, user("So?")]
    assert claude.messages.create(**asked | {"messages": turns}).stop_reason == "end_turn"


def test_the_search_name_lists_its_sources_as_text(llama, sdk, upstream):
    upstream.always = FOUND
    assert "gemini:search" in [model.model for model in llama.list().models]
    listed = "\n\nSources:\n- [A \\[title\\]\\(x\\) \\<b\\>](https://example.com/a%20%28b%29)"
    assert llama.chat("gemini:search", ASKED).message.content == ANSWER + listed
    assert sdk.responses.create(model="gpt-5:search", input="Hi").output_text == ANSWER + listed
    assert ("pro" in upstream.last.target, upstream.body["tools"]) == (True, [SEARCH, FETCH])


def test_googles_own_calls_go_back_through_a_tool_loop(bridge, upstream):
    own = {"id": "s1", "toolType": "GOOGLE_SEARCH_WEB"}
    searched = [
        {"toolCall": {**own, "args": {"queries": ["q"]}}, "thoughtSignature": "c2lnMQ=="},
        {"toolResponse": {**own, "response": {"found": 1}}, "thoughtSignature": "c2lnMg=="},
    ]
    upstream.reply(calls(*searched, function_call("weather", "c2lnMw==")))
    asked = {"tools": [WEATHER], "web_search_options": {}}
    said = bridge.chat(**asked).json()["choices"][0]["message"]
    result = {"role": "tool", "tool_call_id": said["tool_calls"][0]["id"], "content": "3"}
    assert answer_of(bridge.chat(**asked, messages=[user("Hi"), said, result]))
    *before, call = upstream.body["contents"][1]["parts"]
    assert (before, call["thoughtSignature"]) == (searched, "c2lnMw==")
    assert upstream.body["toolConfig"] == {"includeServerSideToolInvocations": True}


def test_refused_beside_functions_the_request_goes_on_without_it(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(refusal(400, "Built-in tools and function calling cannot be combined."))
    assert answer_of(bridge.chat(tools=[WEATHER], web_search_options={}))
    assert [SEARCH in each.body["tools"] for each in upstream.received] == [True, False]
    eventually(lambda: "search" in str(bridge.logs("optional_fields_left_out")))
    assert answer_of(bridge.chat(web_search_options={}))
    assert upstream.body["tools"] == [SEARCH]


def test_what_cannot_search_says_so(direct_bridge, bridge, upstream):
    assert "web search" in bridge.chat(model="gemma-4-it", web_search_options={}).text
    only_there = {"type": "web_search", "filters": {"allowed_domains": ["example.com"]}}
    assert "domain filter" in bridge.chat(tools=[only_there]).text
    off = direct_bridge(WEB_SEARCH="false")
    assert ":search" not in off.http.get("/v1/models").text
    for refused in (off.chat(web_search_options={}), off.chat(model="gemini:search")):
        assert (error_of(refused)[0], "WEB_SEARCH" in refused.text) == (400, True)
    assert not upstream.received
    assert answer_of(off.chat(tools=[WEATHER, {"type": "web_search"}]))
    assert SEARCH not in upstream.body["tools"]


def test_a_source_that_is_no_web_address_is_not_passed_on(bridge, upstream):
    upstream.reply(says(ANSWER, grounded(ANSWER, QUOTED, "javascript:alert(1)", TITLE)))
    assert "javascript" not in bridge.chat(model="gemini:search").text


def test_safety_tier_and_extra_body(direct_bridge, upstream):
    bridge = direct_bridge(GEMINI_SAFETY_THRESHOLD="block_only_high")
    stricter = {"category": "HARM_CATEGORY_HARASSMENT", "threshold": "BLOCK_LOW_AND_ABOVE"}
    google = {"safety_settings": [stricter], "thinking_config": {"thinking_level": "low"}}
    for nested in ({"google": google}, {"extra_body": {"google": google}}):
        assert answer_of(bridge.chat(**nested, service_tier="flex"))
        first, *others = upstream.body["safetySettings"]
        assert (first, [each["threshold"] for each in others]) == (
            stricter,
            ["BLOCK_ONLY_HIGH"] * 3,
        )
        assert upstream.body["generationConfig"]["thinkingConfig"] == {"thinkingLevel": "low"}
        assert upstream.body["serviceTier"] == "flex"
    assert "threshold" in bridge.chat(safety_settings=[stricter | {"threshold": "x"}]).text

    upstream.reply(*(says("Hi", serviceTier=tier) for tier in ("standard", "flex")))
    bridge.chat(), bridge.chat()
    flex, standard = bridge.http.get("/ui/api/status").json()["recent"][:2]
    assert flex["cost_usd"] == pytest.approx(standard["cost_usd"] / 2)


def test_vertex_takes_the_tier_as_a_header_through_the_cli(new_bridge, upstream):
    bridge = new_bridge(GOOGLE_GENAI_USE_VERTEXAI="true", GOOGLE_API_KEY="canary-vertex").start()
    assert answer_of(bridge.chat(service_tier="priority"))
    assert upstream.last.headers["x-vertex-ai-llm-shared-request-type"] == "priority"
    assert answer_of(bridge.chat(service_tier="auto"))
    assert "x-vertex-ai-llm-shared-request-type" not in upstream.last.headers
