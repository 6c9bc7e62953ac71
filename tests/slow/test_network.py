"""Certificates, proxies and kept connections, alike through the CLI and directly."""

import json
import ssl
import time
from functools import partial

import pytest
import trustme

from tests.standin.loopback import NO_REPLY, json_reply
from tests.support.bridge import NOWHERE, answer_of, error_of
from tests.support.other_upstreams import token_service_rules
from tests.support.proxy import proxy_to
from tests.support.systems import UNDER_WINE
from tests.support.upstream import Upstream

both_routes = pytest.mark.parametrize("backend", ["cli", "gemini-api"])
HOST = "google.invalid"  # only the proxy is ever asked for it
ALSO_LOOPBACK = "0x7f.1"  # a spelling that is not exempt from the proxy by itself
LOOPBACK = "localhost" if UNDER_WINE else "127.0.0.1"  # Wine 8 matches no address in a certificate


@pytest.fixture
def new_bridge(new_bridge):
    """Listing models would take a connection of its own."""
    return partial(new_bridge, DISCOVER_MODELS="false")


@pytest.fixture
def secure(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(LOOPBACK, HOST).configure_cert(tls)
    with Upstream(tls=tls) as upstream:
        upstream.url = upstream.url.replace("127.0.0.1", LOOPBACK)
        upstream.authority = tmp_path / "my certs" / "authority.pem"
        upstream.authority.parent.mkdir()
        authority.cert_pem.write_to_path(upstream.authority)
        yield upstream


@both_routes
def test_an_untrusted_certificate_says_so(new_bridge, secure, backend):
    response = new_bridge(BACKEND=backend, GOOGLE_GEMINI_BASE_URL=secure.url).start().chat()
    assert error_of(response) == (502, "upstream_unreachable")
    assert f"certificate of {LOOPBACK} is not trusted" in response.text
    assert "SSL_CERT_FILE" in response.text
    assert response.headers["x-should-retry"] == "false"
    assert not secure.received


@both_routes
def test_a_connection_is_kept_and_a_stale_one_costs_no_try(new_bridge, secure, backend):
    settings = {"GOOGLE_GEMINI_BASE_URL": secure.url, "SSL_CERT_DIR": secure.authority.parent}
    bridge = new_bridge(BACKEND=backend, **settings).start()
    assert answer_of(bridge.chat())
    time.sleep(6 if backend == "cli" else 0)  # Node's own limit is 4 or 5 seconds
    assert answer_of(bridge.chat())
    assert secure.server.accepted == 1

    # A caller has three tries. The first drop is the stale connection's, and is not one of them.
    secure.reply(NO_REPLY, NO_REPLY, NO_REPLY)
    assert answer_of(bridge.chat())
    secure.always = NO_REPLY
    assert error_of(bridge.chat()) == (502, "upstream_unreachable")


@both_routes
def test_a_proxy_without_a_scheme_and_one_that_is_turned_off(new_bridge, secure, backend):
    with proxy_to(int(secure.url.rpartition(":")[2])) as (port, heads):
        bridge = new_bridge(
            BACKEND=backend,
            GOOGLE_GEMINI_BASE_URL=None,
            SSL_CERT_FILE=secure.authority,
            HTTPS_PROXY=None,
            NO_PROXY=None,
            https_proxy=f"me:p%40ss@127.0.0.1:{port}",
        )
        bridge.own(".env").write_text(f"GOOGLE_GEMINI_BASE_URL=https://{HOST}")
        assert answer_of(bridge.start().chat()) == answer_of(bridge.chat())
        (head,) = heads
        assert head.startswith(f"CONNECT {HOST}:443 ")
        assert "Basic bWU6cEBzcw==" in head

        bridge.edit_settings(f"NO_PROXY=*\nGOOGLE_GEMINI_BASE_URL=https://{ALSO_LOOPBACK}:0")
        assert error_of(bridge.chat()) == (502, "upstream_unreachable")
        assert len(heads) == 1


@both_routes
def test_plain_http_is_forwarded_by_the_proxy(new_bridge, upstream, backend):
    with proxy_to(int(upstream.url.rpartition(":")[2])) as (port, heads):
        settings = {"GOOGLE_GEMINI_BASE_URL": f"http://{HOST}", "HTTP_PROXY": f"127.0.0.1:{port}"}
        assert answer_of(new_bridge(BACKEND=backend, **settings).start().chat())
    assert heads[0].startswith(f"POST http://{HOST}/v1beta/models/")


@pytest.mark.parametrize("backend", ["cli", "vertex"])
def test_vertex_signs_in_by_itself(new_bridge, upstream, tmp_path, backend):
    """Workload identity is the one kind of credentials whose token address the CLI lets us set."""
    (tmp_path / "identity").write_text("an-identity")
    with Upstream(token_service_rules) as service:
        service.always = json_reply({"access_token": "granted", "expires_in": 3600})
        account = {
            "type": "external_account",
            "audience": "a-pool",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": f"{service.url}/token",
            "credential_source": {"file": str(tmp_path / "identity")},
        }
        (tmp_path / "account.json").write_text(json.dumps(account))
        bridge = new_bridge(
            BACKEND=backend,
            GOOGLE_GENAI_USE_VERTEXAI="true",
            GOOGLE_APPLICATION_CREDENTIALS=tmp_path / "account.json",
            GOOGLE_CLOUD_PROJECT="demo",
        ).start()
        assert answer_of(bridge.chat())
    assert upstream.last.headers["authorization"] == "Bearer granted"
    assert "/projects/demo/locations/global/" in upstream.last.target


@both_routes
def test_a_settings_file_that_goes_wrong_while_serving(new_bridge, upstream, backend):
    bridge = new_bridge(BACKEND=backend, GOOGLE_GEMINI_BASE_URL=None)
    bridge.own(".env").write_text(f"GOOGLE_GEMINI_BASE_URL={upstream.url}")
    bridge.start().edit_settings(f'GOOGLE_GEMINI_BASE_URL="{NOWHERE}\n')
    assert answer_of(bridge.chat())
    assert ".env, line 1) cannot be read" in bridge.command("status").stdout


@both_routes
def test_a_new_certificate_authority_needs_no_restart(new_bridge, secure, backend):
    bridge = new_bridge(BACKEND=backend, GOOGLE_GEMINI_BASE_URL=secure.url).start()
    assert "SSL_CERT_FILE" in bridge.chat().text
    bridge.edit_settings(f"SSL_CERT_FILE={secure.authority}")
    assert answer_of(bridge.chat())
