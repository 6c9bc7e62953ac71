"""Ollama's API, through the real package."""

import json
import re
from datetime import UTC, datetime

import ollama
import pytest

from tests.standin.loopback import Reply
from tests.support.bridge import FLASH, chat_body, user
from tests.support.samples import CITY, PNG, PNG_PART, response_part, tool, turn
from tests.support.upstream import calls, function_call, says, text, thought


def test_the_root_greets_without_a_token(bridge):
    assert bridge.anonymous("GET", "/").text == "Ollama is running"
    head = bridge.anonymous("HEAD", "/", {"content-type": "application/json"})
    assert (head.status_code, head.content) == (200, b"")


def test_the_version_is_plain_and_recent(bridge):
    version = bridge.http.get("/api/version").json()["version"]
    assert re.fullmatch(r"\d+\.\d+\.\d+", version)
    assert tuple(map(int, version.split("."))) >= (0, 13, 4)


def test_tags_have_every_field_that_clients_read(bridge, llama):
    models = bridge.http.get("/api/tags").json()["models"]
    for model in models:
        assert model["name"] == model["model"]
        assert datetime.fromisoformat(model["modified_at"]).tzinfo
        assert type(model["size"]) is int
        assert model["details"].keys() >= {
            "format",
            "family",
            "parameter_size",
            "quantization_level",
        }
        assert re.fullmatch(r"[0-9a-f]{64}", model["digest"])
    assert len({model["digest"] for model in models}) == len(models)
    assert [model.digest for model in llama.list().models] == [m["digest"] for m in models]


@pytest.mark.parametrize("body", [{"model": FLASH}, {"name": FLASH}, {"model": "", "name": FLASH}])
def test_show_has_every_field_that_clients_read(bridge, upstream, body):
    shown = bridge.http.post("/api/show", json=body).json()
    info = shown["model_info"]
    assert set(shown["capabilities"]) == {"completion", "tools", "vision", "thinking", "insert"}
    assert shown["details"]["family"] == "gemini"
    assert info["general.basename"] == FLASH
    assert info[f"{info['general.architecture']}.context_length"] == 1_048_576
    assert re.search(r"^num_ctx\s+1048576$", shown["parameters"], re.MULTILINE)
    assert "tools" in shown["template"]
    assert ".Suffix" in shown["template"]
    assert shown["license"] == ""
    assert not upstream.received


def test_an_embedding_model_claims_nothing_else(llama):
    shown = llama.show("gemini-embedding-001")
    assert shown.capabilities == ["embedding"]
    assert "tools" not in shown.template


def test_ps_and_pull(llama):
    assert all(model.expires_at > datetime.now(UTC) for model in llama.ps().models)
    assert llama.pull(f"{FLASH}:latest").status == "success"
    assert [step.status for step in llama.pull(FLASH, stream=True)] == ["success"]
    for ask in (llama.pull, llama.show, lambda name: llama.chat(name, [user("Hi")])):
        with pytest.raises(ollama.ResponseError, match=FLASH) as refused:
            ask("llama3")
        assert refused.value.status_code == 404


@pytest.mark.parametrize("route", ["POST create", "POST copy", "POST push", "DELETE delete"])
def test_routes_that_make_no_sense_say_so(bridge, route):
    method, name = route.split()
    response = bridge.http.request(method, f"/api/{name}", json={"model": FLASH})
    assert response.status_code == 400
    assert "stores no models" in response.json()["error"]


def test_chat_streams_ndjson_by_default(bridge):
    response = bridge.http.post("/api/chat", json=chat_body(tools=[], keep_alive=-1, think=None))
    assert response.headers["content-type"] == "application/x-ndjson"
    assert response.text.endswith("}\n")
    lines = [json.loads(line) for line in response.text[:-1].split("\n")]
    assert lines.pop(0)["message"]["thinking"]
    assert [(line["message"], line["done"]) for line in lines] == [
        ({"role": "assistant", "content": words}, not words) for words in ("Hello", " there.", "")
    ]
    assert all(line["model"] == "gemini" and line["created_at"] for line in lines)
    last = lines[-1]
    assert (last["done_reason"], last["prompt_eval_count"], last["eval_count"]) == ("stop", 7, 3)
    assert last["total_duration"] >= last["eval_duration"] > 0


def test_options_images_format_and_think(llama, upstream):
    upstream.always = says(thought("Hmm"), "{}", finish="MAX_TOKENS")
    options = {"temperature": 0.1, "top_k": 5, "num_predict": 999, "seed": 3, "num_ctx": 4096}
    message = {**user("See"), "images": [PNG]}
    answer = llama.chat(FLASH, [message], format=CITY, think="high", options=options)
    assert (answer.message.content, answer.message.thinking.strip()) == ("{}", "Hmm")
    assert answer.done_reason == "length"
    assert upstream.body["contents"][0]["parts"] == [{"text": "See"}, PNG_PART]
    assert upstream.body["generationConfig"] == {
        "temperature": 0.1,
        "topK": 5,
        "maxOutputTokens": 999,
        "seed": 3,
        "responseMimeType": "application/json",
        "responseJsonSchema": CITY,
        "thinkingConfig": {"includeThoughts": True, "thinkingLevel": "high"},
    }
    assert llama.chat(FLASH, [message], format="json", think=False).message.thinking is None
    assert upstream.body["generationConfig"]["responseMimeType"] == "application/json"


def test_results_without_ids_are_paired_by_name_and_keep_the_signature(llama, upstream):
    upstream.reply(calls(function_call("weather", "c2ln", city="Oslo"), function_call("time")))
    tools, messages = [tool(), tool("time")], [user("Weather and time?")]
    answer = llama.chat(FLASH, messages, tools=tools).message
    assert answer.tool_calls[0].function.arguments == {"city": "Oslo"}
    results = [
        {"role": "tool", "tool_name": "time", "content": "Noon"},
        {"role": "tool", "content": "Cold"},
    ]
    llama.chat(FLASH, [*messages, answer, *results], tools=tools)
    _, step, replies = upstream.body["contents"]
    assert step["parts"][0]["thoughtSignature"] == "c2ln"
    assert replies["parts"] == [response_part("Cold"), response_part("Noon", "time")]


def test_generate(llama, upstream):
    pieces = list(llama.generate(FLASH, "Hi", system="Be brief.", stream=True))
    assert "".join(piece.response for piece in pieces) == "Hello there."
    assert upstream.body["systemInstruction"] == turn("user", "Be brief.")
    llama.generate(FLASH, "Hi", system="Be brief.", raw=True)
    assert "systemInstruction" not in upstream.body
    upstream.reply(says("```\nb\n```"))
    assert llama.generate(FLASH, "a", suffix="c").response == "b"
    assert upstream.body["contents"] == [turn("user", "a<FILL_HERE>c")]


def test_loading_and_unloading_cost_no_generation(llama, upstream):
    assert llama.generate(FLASH).done_reason == "load"
    assert llama.chat(FLASH, [], keep_alive=0).done_reason == "unload"
    assert not upstream.received


def test_a_cut_stream_ends_in_an_error(llama, upstream):
    upstream.reply(Reply([text("Half")]))
    with pytest.raises(ollama.ResponseError, match="cut off"):
        list(llama.chat(FLASH, [user("Hi")], stream=True))


def test_the_list_tells_each_models_lengths(bridge):
    details = {m["name"]: m["details"] for m in bridge.http.get("/api/tags").json()["models"]}
    chat, embedder = details["gemini"], details["gemini-embedding-2"]
    assert (chat["context_length"], "embedding_length" in chat) == (1_048_576, False)
    assert (embedder["context_length"], embedder["embedding_length"]) == (8192, 3072)
