"""`client set NAME --tier flex`, on each way to Google."""

import json

import pytest

from tests.e2e.server.test_client_tokens import A_DOLLAR, PRICES
from tests.support.bridge import CHAT, FLASH, chat_body, eventually
from tests.support.upstream import says

NATIVE = f"/v1beta/models/{FLASH}:generateContent"
CONTENTS = {"contents": [{"parts": [{"text": "Hi"}]}], "service_tier": "priority"}


def flex_client(bridge):
    token = bridge.command("client", "add", "nightly").stdout.strip()
    assert bridge.command("client", "set", "nightly", "--tier", "flex").returncode == 0
    return {"authorization": f"Bearer {token}"}


@pytest.mark.parametrize("backend", ["cli", "gemini-api"])
def test_every_generation_of_that_client_alone_is_half_price(new_bridge, upstream, backend):
    bridge = new_bridge(BACKEND=backend)
    bridge.own("geminibridge.toml").write_text(PRICES)
    headers = flex_client(bridge.start())
    upstream.always = lambda _: says("Hi", **A_DOLLAR)
    for path, body in ((CHAT, chat_body()), (NATIVE, CONTENTS)):
        assert bridge.http.post(path, json=body, headers=headers).is_success
        assert (upstream.body["serviceTier"], "service_tier" in upstream.body) == ("flex", False)
        assert int(upstream.last.headers["x-server-timeout"]) > 15 * 60
    assert bridge.chat().is_success
    assert "serviceTier" not in upstream.body

    def costs():
        rows = json.loads(bridge.command("usage", "--by", "client", "--json").stdout)
        return {row["client"]: (row["requests"], round(row["cost_usd"] or 0, 2)) for row in rows}

    eventually(lambda: costs() == {"nightly": (2, 1), "(owner)": (1, 1)})
    interaction = {"model": FLASH, "input": "Hi"}
    assert bridge.http.post("/v1beta/interactions", json=interaction, headers=headers).is_success
    assert upstream.body["service_tier"] == "flex"
    assert "nightly (flex)" in bridge.command("client", "list").stdout
    bridge.command("client", "set", "nightly", "--tier", "standard")
    assert bridge.http.post(CHAT, json=chat_body(), headers=headers).is_success
    assert "serviceTier" not in upstream.body


def test_vertex_gets_the_tier_in_its_header(new_bridge, upstream):
    bridge = new_bridge(BACKEND="vertex", GOOGLE_API_KEY="canary-vertex-key").start()
    headers = flex_client(bridge)
    for path, body in ((CHAT, chat_body()), (NATIVE, CONTENTS)):
        assert bridge.http.post(path, json=body, headers=headers).is_success
        assert upstream.last.headers["x-vertex-ai-llm-shared-request-type"] == "flex"


def test_an_answer_that_google_billed_in_full_is_reported(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(says("Hi", serviceTier="standard"))
    bridge.http.post(CHAT, json=chat_body(), headers=flex_client(bridge))
    eventually(lambda: "billed the full price" in bridge.http.get("/ui/api/status").text)
