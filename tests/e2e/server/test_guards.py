"""Host, Origin, the URL key and every way round them, over real sockets."""

import json
import re
import ssl

import h2.connection
import h2.events
import ollama
import pytest
import trustme

from geminibridge.config.setup import Setup
from geminibridge.wiring.app import build_app
from geminibridge.wiring.engine import build_engine
from tests.support.bridge import (
    CHAT,
    FLASH,
    TOKEN,
    URL_KEY,
    answer_of,
    chat_body,
    error_of,
    head,
    user,
)

OPEN_ROUTES = re.compile(r"GET /(health|ready|ui|ui/[\w-]+\.(css|js|svg))?")


def routes():
    setup = Setup.load()
    rules = build_app(setup, build_engine(setup)).url_map.iter_rules()
    return [
        (method, re.sub("<.*>", "x", rule.rule))
        for rule in rules
        for method in rule.methods - {"HEAD"}
    ]


def test_no_route_is_open_by_mistake(bridge):
    walked = routes()
    assert len(walked) > 30
    for method, path in walked:
        is_open = OPEN_ROUTES.fullmatch(f"{method} {path}")
        assert bridge.anonymous(method, path).status_code == (200 if is_open else 401), path
        assert bridge.anonymous(method, f"/k/wrong{path}").status_code == 401, path
        for foreign in ({"host": "evil.example"}, {"origin": "https://evil.example"}):
            assert bridge.http.request(method, path, headers=foreign).status_code == 403, path


def test_the_url_key_opens_the_api_but_nothing_that_leads_to_the_token(bridge):
    for method, path in routes():
        status = bridge.anonymous(method, f"/k/{URL_KEY}{path}").status_code
        assert (status == 401) == path.startswith(("/metrics", "/ui/api/")), path


@pytest.mark.parametrize("header", [None, "", "Bearer", "Bearer ollama", "Basic abc"])
def test_a_dummy_header_does_not_defeat_the_url_key(bridge, header):
    headers = {} if header is None else {"authorization": header}
    assert answer_of(bridge.anonymous("POST", f"/k/{URL_KEY}/{CHAT}", headers, json=chat_body()))


def test_the_ollama_package_connects_by_url_alone(bridge):
    with ollama.Client(f"{bridge.url}/k/{URL_KEY}/") as client:
        assert client.chat(FLASH, [user("Hi")]).message.content == "Hello there."
    bare = bridge.anonymous("GET", "/api/tags")
    assert bare.status_code == 401
    assert "geminibridge connect" in bare.json()["error"]


def test_the_two_secrets_do_not_stand_in_for_each_other(bridge):
    assert bridge.anonymous("GET", f"/k/{TOKEN}/api/tags").status_code == 401
    as_token = {"authorization": f"Bearer {URL_KEY}"}
    assert bridge.anonymous("GET", "/api/tags", as_token).status_code == 401


def test_other_hosts_are_refused(bridge):
    response = bridge.http.get("/v1/models", headers={"host": "localhost.evil.example"})
    assert error_of(response) == (403, "host_not_allowed")
    assert "ALLOWED_HOSTS" in response.json()["error"]["message"]


@pytest.mark.parametrize(
    "origin", ["http://localhost:3000", "app://obsidian.md", "tauri://localhost", "vscode-file://x"]
)
def test_allowed_origins_get_cors_headers_on_preflights_and_errors(bridge, origin):
    asked = "authorization, x-stainless-os"
    preflight = {"access-control-request-method": "POST", "access-control-request-headers": asked}
    allowed = bridge.anonymous("OPTIONS", CHAT, {"origin": origin, **preflight})
    assert (allowed.status_code, allowed.headers["access-control-allow-headers"]) == (204, asked)
    refused = bridge.anonymous("POST", CHAT, {"origin": origin})
    assert refused.status_code == 401
    for response in (allowed, refused):
        assert response.headers["access-control-allow-origin"] == origin


@pytest.mark.parametrize(
    "origin", ["null", "chrome-extension://abc", "http://localhost.evil.example", ""]
)
def test_other_origins_are_refused(bridge, origin):
    headers = {"origin": origin, "access-control-request-method": "POST"}
    for method in ("OPTIONS", "POST"):
        response = bridge.http.request(method, CHAT, headers=headers)
        assert error_of(response) == (403, "origin_not_allowed")
        assert "ALLOWED_ORIGINS" in response.json()["error"]["message"]
        assert "access-control-allow-origin" not in response.headers


def test_http_1_0(bridge):
    def status(request):
        return int(bridge.raw(request).split()[1])

    assert status(b"GET /health HTTP/1.0\r\n\r\n") == 200
    assert (
        status(f"GET /v1/models HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode()) == 403
    )
    assert status(head("GET /v1/models", version="1.0", token=None)) == 401
    assert status(head("GET /v1/models", version="1.0")) == 200


def test_a_websocket_handshake_is_refused(bridge):
    with bridge.connect() as connection:
        connection.sendall(
            b"GET /v1/models HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\n"
            b"Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
            b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        refusal = b"".join(iter(lambda: connection.recv(4096), b""))
    assert refusal.startswith(b"HTTP/1.1 426")
    assert b"WebSockets are not supported" in refusal


class Http2:
    """Begins as `curl --http2` and Java do: with a GET that asks to upgrade."""

    def __init__(self, connection, token):
        self._socket, self._protocol = connection, h2.connection.H2Connection()
        settings = self._protocol.initiate_upgrade_connection().decode()
        upgrade = head("GET /v1/models", "Upgrade: h2c", f"HTTP2-Settings: {settings}", token=token)
        connection.sendall(upgrade.replace(b"close", b"Upgrade, HTTP2-Settings"))
        switched = b""
        while not switched.endswith(b"\r\n\r\n"):
            switched += connection.recv(1)
        assert switched.startswith(b"HTTP/1.1 101")
        self.first_status = self._status()

    def post(self, host, token, body):
        stream = self._protocol.get_next_available_stream_id()
        target = {":method": "POST", ":path": CHAT, ":scheme": "http", ":authority": host}
        self._protocol.send_headers(stream, {**target, "authorization": f"Bearer {token}"}.items())
        for start in range(0, len(body), 4000):
            self._protocol.send_data(stream, body[start : start + 4000])
            self._socket.sendall(self._protocol.data_to_send())
        self._protocol.end_stream(stream)
        return self._status()

    def _status(self):
        status, ended = None, False
        while not ended:
            self._socket.sendall(self._protocol.data_to_send())
            received = self._socket.recv(65536)
            assert received, "the connection was dropped"
            for event in self._protocol.receive_data(received):
                if isinstance(event, h2.events.ResponseReceived):
                    status = int(dict(event.headers)[b":status"])
                ended |= isinstance(event, h2.events.StreamEnded)
        return status


@pytest.mark.parametrize(("token", "status"), [(TOKEN, 200), (None, 401)])
def test_http_2(bridge, token, status):
    body = json.dumps(chat_body("x" * 20_000)).encode()
    with bridge.connect() as connection:
        client = Http2(connection, token)
        assert client.first_status == status
        assert client.post("127.0.0.1", "wrong", body) == 401
        assert client.post("evil.example", TOKEN, body) == 403
        assert client.post("127.0.0.1", TOKEN, body) == 200


def test_tls(new_bridge, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "bridge.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    bridge = new_bridge(BACKEND="gemini-api", TLS_CERT_FILE=pem).start(verify=trust)
    assert answer_of(bridge.chat())
    assert "https://127.0.0.1" in bridge.command("status").stdout


@pytest.mark.skipif("sys.platform == 'darwin'", reason="macOS has no second loopback address")
def test_another_address_needs_consent_and_keeps_the_host_check(new_bridge):
    assert "ALLOW_REMOTE" in new_bridge(HOST="127.0.0.2").command("serve").stderr
    bridge = new_bridge(BACKEND="gemini-api", HOST="127.0.0.2", ALLOW_REMOTE="true").start()
    assert answer_of(bridge.chat())
    assert bridge.http.get("/health", headers={"host": "evil.example"}).status_code == 403
    assert "unencrypted" in bridge.output


def test_generated_secrets_change_without_a_restart(direct_bridge):
    bridge = direct_bridge(BEARER_TOKEN=None, URL_KEY=None)
    assert bridge.anonymous("GET", "/k//api/tags").status_code == 401
    address = re.search(r"'(http.*)'", bridge.command("connect", "ollama").stdout)[1]
    assert bridge.anonymous("GET", f"{address}/api/tags").status_code == 200

    assert answer_of(bridge.chat())
    token = bridge.command("token", "--rotate").stdout.strip()
    assert error_of(bridge.chat()) == (401, "invalid_token")
    assert bridge.anonymous("GET", "/v1/models", {"x-api-key": token}).status_code == 200
