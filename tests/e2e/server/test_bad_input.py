"""Bad input gets a quick 4xx in the caller's dialect. Ordinary oddities just work."""

import json

import pytest

from tests.support.bridge import CHAT, TOKEN, answer_of, chat_body, error_of, head
from tests.support.samples import turn

PATHS = [CHAT, "/v1/completions", "/v1/responses", "/api/chat", "/api/show", "/v1/messages"]
HELLO = json.dumps(chat_body()).encode()


def message_in(response, path):
    body = response.json()
    assert (body.get("type") == "error") == (path == "/v1/messages")
    return body["error"] if path.startswith("/api/") else body["error"]["message"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "not valid JSON"),
        (b"[]", "JSON object"),
        (b'{"model": "\xff"}', "UTF-8"),
        (b"[" * 100_000, "nested"),
        (b'{"a":' * 200 + b"1" + b"}" * 200, "nested"),
        (b'{"temperature": NaN}', "NaN"),
        (b'{"temperature": 1e999}', "infinite"),
        (b'{"seed": ' + b"9" * 5000 + b"}", "digits"),
        (b'{"model": 5}', "model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_json(bridge, body, words):
    for path in PATHS:
        response = bridge.http.post(path, content=body)
        assert response.status_code == 400
        assert words in message_in(response, path)


@pytest.mark.parametrize(
    "name",
    [
        "../../etc/passwd",
        "gemini-3/../x",
        "gemini-$HOME",
        "gemini-3\nX: y",
        "gemini-3?a",
        "cli/auto",
    ],
)
def test_model_names_hold_no_tricks(cli_bridge, upstream, name):
    assert error_of(cli_bridge.chat(model=name)) == (400, "model_not_found")
    assert not upstream.received


@pytest.mark.parametrize(
    "data", ["data:image/png;base64,!!!", "data:image/png,raw", "data:;base64,"]
)
def test_bad_base64(bridge, data):
    response = bridge.chat([{"type": "image_url", "image_url": {"url": data}}])
    assert (response.status_code, response.json()["error"]["param"]) == (
        400,
        "messages[0].content[0]",
    )


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (head("GET /v1/models", token="caf\xe9\xff"), 401),
        (head("GET /v1/models", "Authorization: Bearer second"), 401),
        (head("GET /v1/models", "Origin: \xff\xfe"), 403),
        (head("GET /v1/models?\x7f=%ff", "User-Agent: \xff", "Cookie: \xff=;;"), 400),
        (head("GET /v1/models?a=%ff", "User-Agent: \xff", "Cookie: \xff=;;"), 200),
        (head("GET /v1/models/%ff%0d%0aX:%20y"), 404),
        (head("GET /k/%ff/api/tags", token=None), 401),
        (head("GET /ui/../../pyproject.toml"), 404),
        (head("GET /v1/models", "X: " + "a" * 200_000), 431),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_odd_bytes_in_the_head(bridge, request_bytes, status):
    with bridge.connect() as connection:
        connection.sendall(request_bytes if status != 431 else request_bytes[:-4])
        assert int(connection.recv(12).split()[1]) == status


def test_oddities_just_work(cli_bridge, upstream):
    form = {"content-type": "application/x-www-form-urlencoded", "authorization": f"bearer {TOKEN}"}
    assert answer_of(cli_bridge.http.post(CHAT, content=b"\xef\xbb\xbf" + HELLO, headers=form))
    nulls = dict.fromkeys(("stream", "tools", "stop", "n", "temperature", "response_format"))
    assert answer_of(cli_bridge.chat(max_tokens=100.0, **nulls))
    assert answer_of(cli_bridge.http.post(CHAT, content=json.dumps(chat_body("half \ud83d"))))
    assert upstream.body["contents"] == [turn("user", "half \ufffd")]


def test_oversize_and_slow_requests(direct_bridge, upstream):
    bridge = direct_bridge(MAX_BODY_BYTES=1000, CLIENT_TIMEOUT=1)
    for path in PATHS:
        response = bridge.http.post(path, content=bytes(3_000_000))
        assert response.status_code == 413
        assert "MAX_BODY_BYTES" in message_in(response, path)
    never_sent = head(f"POST {CHAT}", f"Content-Length: {10**19}")
    assert b"request_too_large" in bridge.raw(never_sent)
    never_ends = head(f"POST {CHAT}", "Transfer-Encoding: chunked") + b"800\r\n" + bytes(2048)
    assert b"request_too_large" in bridge.raw(never_ends)
    assert b"CLIENT_TIMEOUT" in bridge.raw(head(f"POST {CHAT}", "Content-Length: 50") + b"{")
    assert bridge.raw(b"POST /v1/chat/completions HTTP/1.1\r\nHost: 127.") == b""
    assert not upstream.received
    assert answer_of(bridge.chat())
