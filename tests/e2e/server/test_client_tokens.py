"""A token for each tool, spending caps, and the reason for each failure."""

import json
import re

import pytest

from geminibridge.state.client_tokens import ClientTokens, secret_id
from tests.standin.loopback import Reply
from tests.standin.replies import chunk, inline, refusal
from tests.support.bridge import CHAT, FLASH, answer_of, chat_body, error_of, eventually, user
from tests.support.systems import has_mode
from tests.support.upstream import Hold, pause, says

A_DOLLAR = {"promptTokenCount": 1_000_000, "candidatesTokenCount": 0}
PRICES = f'[models."{FLASH}"]\nprices = [{{ input = 1, output = 1 }}]\n'


def added(bridge, *arguments):
    printed = bridge.command("client", "add", *arguments).stdout
    assert re.fullmatch(r"\S{40,}\n", printed)
    return {"authorization": f"Bearer {printed.strip()}"}


def chat_as(client, bridge, prompt="Hi", **fields):
    return bridge.http.post(CHAT, json=chat_body(prompt, **fields), headers=client)


def priced_bridge(new_bridge, **settings):
    bridge = new_bridge(BACKEND="gemini-api", **settings)
    bridge.state.mkdir()
    (bridge.state / "geminibridge.toml").write_text(PRICES)
    return bridge.start()


def test_a_clients_token_opens_the_model_routes_alone_until_it_is_revoked(direct_bridge):
    bridge = direct_bridge()
    editor, other = added(bridge, "editor"), added(bridge, "other")
    secret = editor["authorization"].split()[1]
    assert bridge.log_of(chat_as(editor, bridge))["client"] == "editor"
    assert answer_of(bridge.anonymous("POST", CHAT, {"x-api-key": secret}, json=chat_body()))
    assert answer_of(bridge.anonymous("POST", f"/k/{secret}{CHAT}", json=chat_body()))
    for path in ("/metrics", "/ui/api/status", "/ui/api/clients", "/ui/api/usage"):
        assert bridge.http.get(path, headers=editor).status_code == 401
        assert bridge.anonymous("GET", f"/k/{secret}{path}").status_code == 401
    assert not bridge.files_holding(secret)
    stored = bridge.state / "clients.json"
    assert (has_mode(stored, 0o600), json.loads(stored.read_text())["version"]) == (True, 4)

    made = bridge.http.post("/v1/responses", json={"model": FLASH, "input": "Hi"}, headers=editor)
    path = f"/v1/responses/{made.json()['id']}"
    assert [bridge.http.get(path, headers=who).status_code for who in (editor, other)] == [200, 404]

    def by_client():
        return json.loads(bridge.command("usage", "--by", "client", "--json").stdout)

    eventually(lambda: [(row["client"], row["requests"]) for row in by_client()] == [("editor", 4)])
    assert "already" in bridge.command("client", "add", "Editor").stderr
    bridge.command("client", "revoke", "editor")
    assert error_of(chat_as(editor, bridge)) == (401, "invalid_token")
    assert answer_of(chat_as(other, bridge))
    assert bridge.http.get(path, headers=added(bridge, "editor")).status_code == 404


def test_whole_history_lifts_the_window_the_limits_and_the_silence(direct_bridge, upstream):
    bridge = direct_bridge(GEMINI_CLI_TIMEOUT=1)
    client = added(bridge, "editor", "--no-whole-history")
    turns = [user("Hi"), {"role": "assistant", "content": "Hello"}] * 20 + [user("Bye")]
    upstream.always = says("Done")
    chat_as(client, bridge, messages=turns)
    assert len(upstream.body["contents"]) <= 20
    upstream.reply(says(Hold()))
    for status, refused in ((504, chat_as(client, bridge)), (400, bridge.chat("x" * 300_000))):
        assert (refused.status_code, "--whole-history" in refused.text) == (status, True)

    bridge.command("client", "set", "editor", "--whole-history")
    upstream.reply(says(pause(1.5), "Late"))
    long = [*turns * 3, user("x" * 300_000)]
    assert answer_of(chat_as(client, bridge, messages=long)) == "Late"
    assert json.dumps(upstream.body).count("Hello") == 60


def test_connect_again_cuts_nothing_off(direct_bridge):
    bridge = direct_bridge()
    runs = [bridge.command("connect", "opencode", "--no-whole-history") for _ in range(2)]
    assert "last 20 messages" in runs[0].stderr
    for run in runs:
        secret = json.loads(run.stdout)["provider"]["geminibridge"]["options"]["apiKey"]
        assert bridge.log_of(chat_as({"x-api-key": secret, "authorization": ""}, bridge))[
            "client"
        ] == ("opencode")
    assert "whole history is sent" in bridge.command("connect", "aider").stderr
    listed = bridge.command("client", "list").stdout
    assert re.findall(r"(\w+) +(whole|window)", listed) == [
        ("opencode", "window"),
        ("aider", "whole"),
    ]


def test_a_cap_holds_from_the_next_request_and_across_a_restart(new_bridge, upstream):
    bridge = priced_bridge(new_bridge, DAILY_BUDGET_USD=2.4)
    client = added(bridge, "agent", "--daily-usd", "0.5")
    upstream.always = says("Done", **A_DOLLAR)
    assert answer_of(chat_as(client, bridge))
    refused = chat_as(client, bridge, stream=True)
    assert error_of(refused) == (429, "budget_exceeded")
    assert refused.headers["x-should-retry"] == "false"
    assert re.search(r"daily cap of the client agent, \$0.5.*resets at 2", refused.text)
    assert len(upstream.received) == 1

    assert answer_of(bridge.chat())
    eventually(lambda: "DAILY_BUDGET_USD" in str(bridge.logs("budget_nearly_spent")))
    assert error_of(bridge.chat(model="gemini-99-unheard-of")) == (400, "model_not_priced")
    bridge.command("client", "set", "agent", "--daily-usd", "none")
    assert answer_of(chat_as(client, bridge))
    for _ in range(2):
        assert "DAILY_BUDGET_USD, $2.40" in bridge.chat().text
        bridge.stop()
        bridge.start(not_ready="budget_spent")
    assert len(upstream.received) == 3


def test_a_caller_that_hangs_up_is_charged(new_bridge, upstream):
    bridge = priced_bridge(new_bridge, MONTHLY_BUDGET_USD=0.01)
    upstream.reply(Reply([Hold()]))
    with bridge.begin(chat_body("word " * 16_000)):
        eventually(lambda: upstream.received)
    bridge.wait_until_idle()
    assert error_of(bridge.chat()) == (429, "budget_exceeded")


def test_every_failure_shows_its_reason(direct_bridge, upstream):
    bridge, hold = direct_bridge(), Hold()
    upstream.reply(*[refusal(503, "canary-overloaded")] * 3, refusal(403, "No"), says(hold))
    failures = [
        bridge.chat(model="llama-9"),
        chat_as({"authorization": "Bearer wrong"}, bridge),
        bridge.chat(temperature="canary-hot"),
        bridge.chat(),
        bridge.chat(),
    ]
    with bridge.begin(chat_body()):
        eventually(lambda: len(upstream.received) == 5)
        recent = bridge.http.get("/ui/api/status").json()["recent"]
        printed = bridge.command("status", "--requests").stdout
    assert recent[0]["status"] == "running"
    for response, shown in zip(failures, reversed(recent[1:]), strict=True):
        assert shown["request_id"] == response.headers["x-request-id"]
        assert shown["request_id"] in printed
        assert shown["http_status"] == response.status_code
        assert shown["message"] == response.json()["error"]["message"]
    assert (recent[-1]["alias"], len(recent[2]["attempts"])) == ("llama-9", 3)

    unknown, _, malformed, overloaded, forbidden = map(bridge.log_of, failures)
    assert (unknown["asked"], malformed["field"]) == ("llama-9", "temperature")
    assert overloaded["cause"] != forbidden["cause"]
    assert "canary" not in bridge.output.partition("llama-9")[2]


@pytest.mark.parametrize(
    ("path", "body", "reply"),
    [
        (CHAT, chat_body(model="gemini-3.1-flash-image"), says("Only text", **A_DOLLAR)),
        # Google takes five stop sequences, so the bridge cuts at the sixth.
        (CHAT, chat_body(model="gemini:search", stop=[*"12345!"]), says("Cut! Before the sources")),
        (
            "/v1/audio/speech",
            {"input": "Hi", "response_format": "pcm"},
            Reply([chunk(inline("audio/L16", bytes(2_000_000))), chunk(finish="STOP")]),
        ),
    ],
    ids=["a picture model's text", "a search that was cut", "uncounted sound"],
)
def test_nothing_is_free_under_a_cap(direct_bridge, upstream, path, body, reply):
    bridge = direct_bridge(DAILY_BUDGET_USD=0.01)
    upstream.reply(reply)
    assert bridge.http.post(path, json=body).status_code == 200
    assert error_of(bridge.chat()) == (429, "budget_exceeded")


def test_the_list_shows_each_secrets_last_use_and_one_is_revoked_alone(bridge):
    def listed():
        lines = bridge.command("client", "list").stdout.splitlines()
        rows = [re.split(r"\s{2,}", line.strip()) for line in lines]
        return {row[0]: row[2:] for row in rows if row[1:2] == ["two-secrets"]}

    tokens = ClientTokens(bridge.state / "clients.json")
    secrets = [tokens.add("two-secrets", or_another_secret=True) for _ in range(2)]
    used, unused = map(secret_id, secrets)
    headers = [{"authorization": f"Bearer {secret}"} for secret in secrets]
    assert answer_of(chat_as(headers[0], bridge))
    assert listed() == {
        used: ["just now", "just now", "when revoked", f"gb-...{secrets[0][-4:]}"],
        unused: ["just now", "never", "when revoked", f"gb-...{secrets[1][-4:]}"],
    }
    assert bridge.command("client", "revoke", "two-secrets", "--secret", used).returncode == 0
    assert [chat_as(each, bridge).status_code for each in headers] == [401, 200]
