"""The Gemini API and Vertex without the CLI: tokens, signatures, embeddings."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from tests.standin.loopback import Reply, json_reply
from tests.standin.replies import refusal, vector_for
from tests.support.bridge import FLASH, NOWHERE, answer_of, error_of, user
from tests.support.other_upstreams import token_service_rules
from tests.support.samples import result, tool
from tests.support.upstream import Upstream, calls, function_call, pause

EMBEDDER = "gemini-embedding-001"


def test_a_signature_survives_a_client_that_drops_ids_and_unknown_fields(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(calls(function_call("weather", "c2lnbmVk", city="Oslo")))
    (call,) = bridge.chat(tools=[tool()]).json()["choices"][0]["message"]["tool_calls"]
    bare = {"role": "assistant", "tool_calls": [{"id": "own", "function": call["function"]}]}
    assert answer_of(bridge.chat(messages=[user("Hi"), bare, result("own", "Cold")]))
    assert upstream.body["contents"][1]["parts"][0]["thoughtSignature"] == "c2lnbmVk"
    assert not bridge.children()


def test_an_unreachable_upstream_is_a_502(direct_bridge):
    response = direct_bridge(GOOGLE_GEMINI_BASE_URL=NOWHERE).chat()
    assert error_of(response) == (502, "upstream_unreachable")


def test_providers_that_are_not_in_use_are_not_imported(direct_bridge):
    bridge = direct_bridge(PYTHONPROFILEIMPORTTIME=1)
    assert answer_of(bridge.chat())
    assert "geminibridge.providers.google.direct\n" in bridge.output
    for unused in (
        "google.cli",
        "providers.acp",
        "providers.anthropic",
        "providers.openai",
        "google.auth",
    ):
        assert unused not in bridge.output


@pytest.fixture
def token_service(tmp_path):
    with Upstream(token_service_rules) as service:
        service.lifetime = 3600

        def grant(_):
            token = {"access_token": f"token-{len(service.received)}", "token_type": "Bearer"}
            reply = json_reply({**token, "expires_in": service.lifetime})
            return Reply([pause(0.2), *reply.steps], content_type=reply.content_type)

        service.always = grant
        account = {
            "type": "service_account",
            "client_email": "bridge@test.invalid",
            "private_key": trustme.CA(key_type=trustme.KeyType.RSA)
            .private_key_pem.bytes()
            .decode(),
            "token_uri": f"{service.url}/token",
        }
        (tmp_path / "account.json").write_text(json.dumps(account))
        service.settings = {
            "GOOGLE_APPLICATION_CREDENTIALS": tmp_path / "account.json",
            "GOOGLE_CLOUD_PROJECT": "demo",
            "GOOGLE_CLOUD_LOCATION": "europe-west4",
        }
        yield service


def test_a_vertex_token_is_refreshed_once_and_in_time(new_bridge, upstream, token_service):
    bridge = new_bridge(BACKEND="vertex", **token_service.settings).start()

    def tokens_used_by_five():
        with ThreadPoolExecutor(5) as pool:
            assert all(map(answer_of, pool.map(bridge.chat, "ABCDE")))
        return {received.headers["authorization"] for received in upstream.received[-5:]}

    assert tokens_used_by_five() == tokens_used_by_five() == {"Bearer token-1"}
    assert upstream.last.target.startswith(
        f"/v1beta1/projects/demo/locations/europe-west4/publishers/google/models/{FLASH}:"
    )
    token_service.lifetime = 60  # still good, but about to expire
    upstream.reply(refusal(401, "Revoked."))
    assert answer_of(bridge.chat())
    assert upstream.last.headers["authorization"] == "Bearer token-2"
    token_service.lifetime = 3600
    assert tokens_used_by_five() == {"Bearer token-3"}
    assert len(token_service.received) == 3

    upstream.reply(refusal(401, "Revoked."))
    token_service.always = json_reply({"error": "invalid_grant"}, 400)
    assert error_of(bridge.chat()) == (500, "model_error")


def test_a_project_outranks_a_key_and_enterprise_means_vertex(new_bridge, upstream, token_service):
    settings = {"GOOGLE_GENAI_USE_ENTERPRISE": "true", "GOOGLE_API_KEY": "stray-key"}
    bridge = new_bridge(BACKEND="acp", **settings, **token_service.settings)
    # With no direct default, embeddings go where the variables say
    body = {"model": EMBEDDER, "input": "A", "dimensions": 4}
    answer = bridge.start(ready=False).http.post("/api/embed", json=body).json()
    assert len(answer["embeddings"][0]) == 4
    assert "/projects/demo/locations/europe-west4/" in upstream.last.target
    assert "x-goog-api-key" not in upstream.last.headers


def test_a_stray_key_does_not_move_a_declared_region(new_bridge, upstream, token_service):
    bridge = new_bridge(BACKEND="vertex", GOOGLE_API_KEY="stray-key", **token_service.settings)
    bridge.own("geminibridge.toml").write_text('[providers.vertex]\nlocation = "eu"')
    assert answer_of(bridge.start().chat())
    assert "/locations/eu/" in upstream.last.target


@pytest.fixture
def bridge(cli_bridge):
    return cli_bridge


def test_embeddings_work_while_the_cli_is_the_default(sdk, llama, bridge, upstream):
    texts = [f"text {number}" for number in range(101)]
    as_base64 = sdk.copy(_extra_kwargs={"_strict_response_validation": False})
    packed = as_base64.embeddings.create(model=EMBEDDER, input=texts)
    assert [each.embedding for each in packed.data] == [vector_for(text) for text in texts]
    assert sorted(len(received.body["requests"]) for received in upstream.received) == [1, 100]

    short = sdk.embeddings.create(model=EMBEDDER, input="A", dimensions=8, encoding_format="float")
    assert len(short.data[0].embedding) == 8
    assert math.hypot(*short.data[0].embedding) == pytest.approx(1)
    assert llama.embed(EMBEDDER, ["A", "B"]).embeddings == [vector_for("A"), vector_for("B")]
    older = bridge.http.post("/api/embeddings", json={"model": EMBEDDER, "prompt": "A"})
    assert older.json() == {"embedding": vector_for("A")}


def test_a_model_does_only_its_own_job(bridge):
    assert "does not support chat" in bridge.chat(model=EMBEDDER).text
    wrong = bridge.http.post("/v1/embeddings", json={"model": FLASH, "input": "A"})
    assert "does not support embeddings" in wrong.text


def test_embeddings_on_vertex_and_without_any_key(new_bridge, upstream):
    body = {"model": EMBEDDER, "input": "A", "dimensions": 4}
    vertex = new_bridge(BACKEND="vertex", GOOGLE_API_KEY="vertex-key").start()
    assert "GOOGLE_CLOUD_PROJECT" in vertex.http.post("/api/embed", json=body).text
    listed = vertex.http.get("/api/tags").text
    assert (EMBEDDER in listed, FLASH in listed) == (False, True)
    assert not upstream.received
    keyless = new_bridge(BACKEND="acp", GEMINI_API_KEY=None).start(ready=False)
    assert "A Google login will not do" in keyless.http.post("/api/embed", json=body).text
    assert EMBEDDER not in keyless.http.get("/api/tags").text
    assert "geminibridge login" in keyless.chat().text


def test_embeddings_are_not_listed_for_a_key_that_would_not_be_used(new_bridge):
    bridge = new_bridge(BACKEND="vertex", GOOGLE_API_KEY="stray-key")
    bridge.own("geminibridge.toml").write_text('[providers.vertex]\nlocation = "eu"')
    assert EMBEDDER not in bridge.start(ready=False).http.get("/api/tags").text
