"""Base URLs, encodings and older forms, over the wire."""

import gzip
import json
import zlib
from functools import partial

import pytest
from urllib3.response import zstd

from tests.support.bridge import CHAT, answer_of, chat_body, error_of, user
from tests.support.samples import tool
from tests.support.upstream import calls, function_call


@pytest.mark.parametrize(
    ("route", "words"),
    [
        ("GET /models", '"object":"list"'),
        ("GET /v1/chat/completions/models", '"object":"list"'),
        ("GET /v1/api/tags", '"digest"'),
        ("POST /v1/v1/messages", '"type":"message"'),
        ("POST /messages", '"type":"message"'),
        ("POST /api/v1/chat/completions", '"chat.completion"'),
        ("POST /v1beta/openai/chat/completions", '"chat.completion"'),
        ("POST /v1/chat/completions/chat/completions", '"chat.completion"'),
        ("POST /v1/models/chat/completions", '"chat.completion"'),
        ("POST /api/api/chat", '"done":true'),
        ("POST /responses", '"object":"response"'),
    ],
)
def test_a_base_url_with_too_little_or_too_much(bridge, route, words):
    assert words in bridge.http.request(*route.split(), json=chat_body()).text


@pytest.mark.parametrize("route", ["POST /", "POST /v1/models/x:predict", "GET /v1/metrics"])
def test_an_unknown_path_is_a_404(bridge, route):
    assert error_of(bridge.http.request(*route.split())) == (404, "not_found")


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("gzip", gzip.compress),
        ("zstd", zstd.compress),
        # The usual window, a small one, and no header at all.
        *(("deflate", partial(zlib.compress, wbits=bits)) for bits in (15, 9, -15)),
    ],
)
def test_an_encoded_body_is_decoded_within_the_limit(bridge, name, pack):
    def send(body):
        return bridge.http.post(CHAT, content=body, headers={"content-encoding": name})

    assert answer_of(send(pack(json.dumps(chat_body()).encode())))
    assert error_of(send(pack(bytes(40_000_000)))) == (413, "request_too_large")
    assert f"not valid {name}" in send(b"\x7f plain").text


def test_another_encoding_is_refused_by_name(bridge):
    response = bridge.http.post(CHAT, content=b"x", headers={"content-encoding": "br"})
    assert error_of(response) == (415, "unsupported_encoding")
    assert "Content-Encoding br" in response.text


def test_the_older_functions_are_answered_in_kind(sdk, upstream):
    upstream.always = calls(function_call("weather", city="Oslo"), function_call("weather"))
    asked = {"model": "gemini", "messages": [user("Hi")], "functions": [tool()["function"]]}
    (choice,) = sdk.chat.completions.create(**asked).choices
    assert (choice.finish_reason, choice.message.tool_calls) == ("function_call", None)
    assert choice.message.function_call.arguments == '{"city": "Oslo"}'
    *_, call, last = (each.choices[0] for each in sdk.chat.completions.create(**asked, stream=True))
    assert (call.delta.function_call.name, last.finish_reason) == ("weather", "function_call")


def test_an_openai_embedding_name_gives_its_own_size(sdk):
    asked = {"model": "text-embedding-3-small", "input": "A", "encoding_format": "float"}
    assert len(sdk.embeddings.create(**asked).data[0].embedding) == 1536
    assert len(sdk.embeddings.create(**asked, dimensions=8).data[0].embedding) == 8


def test_a_long_run_of_search_suffixes_is_an_unknown_model(bridge):
    body = {"model": "gemini" + ":search" * 2000, "prompt": "A cat"}
    assert error_of(bridge.http.post("/v1/images/generations", json=body)) == (
        400,
        "model_not_found",
    )
