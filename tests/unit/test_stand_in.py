"""The stand-in refuses what Google refuses. Without that, the other tests would prove nothing."""

import asyncio
import socket
import ssl
import time
from contextlib import suppress
from urllib.parse import urlsplit

import pytest
import trustme

from tests.standin.loopback import LoopbackServer, Reply, json_reply
from tests.standin.rules import SIGNATURE_MARK, lacks_call_ids, objections
from tests.support.bridge import eventually, head
from tests.support.discovery_document import unknown_fields
from tests.support.samples import response_part, turn
from tests.support.systems import ON_WINDOWS
from tests.support.upstream import Hold, Upstream, function_call

HI = turn("user", "Hi")
RESULT = {"role": "user", "parts": [response_part("Cold", call_id="a")]}


def step(*calls):
    return {"role": "model", "parts": list(calls)}


def declaring(**declaration):
    return {"tools": [{"functionDeclarations": [{"name": "weather", **declaration}]}]}


def test_a_good_body_passes():
    body = {"contents": [HI, step(function_call("weather", "sig")), RESULT], **declaring()}
    assert list(objections("gemini-4-neon", body, vertex=True)) == []


@pytest.mark.parametrize(
    "fields",
    [
        {"contents": []},
        {"contents": [turn("user")]},
        {"contents": [HI, turn("model", "Last")]},
        {"contents": [HI, RESULT]},
        {"contents": [HI, step(function_call("weather")), RESULT]},
        {"contents": [HI, step(*[function_call("weather", "sig")] * 2), RESULT, RESULT]},
        {"tools": [{"functionDeclarations": []}]},
        {"toolConfig": {"functionCallingConfig": {"mode": "ANY"}}},
        declaring(name="1st"),
        declaring(name="x" * 129),
        declaring(parameters={"$schema": "x"}),
        {"store": False},
        {"contents": [HI, step(function_call("weather", f"{SIGNATURE_MARK}stale")), RESULT]},
        declaring()
        | {"toolConfig": {"functionCallingConfig": {"mode": "ANY"}}}
        | {"generationConfig": {"responseMimeType": "application/json"}},
        *(
            {"generationConfig": config}
            for config in [
                {"responseSchema": {"type": ["string", "null"]}},
                {"thinkingConfig": {"thinkingLevel": "minimal"}},
                {"thinkingConfig": {"thinkingBudget": 1}},
                {"presencePenalty": 1},
                {"candidateCount": 2},
            ]
        ),
    ],
)
def test_each_fault_is_refused(fields):
    assert list(objections("gemini-4-neon", {"contents": [HI], **fields}, vertex=True))


SIGNED, OTHER = function_call("weather", "sig"), function_call("time", "sig")
BOTH = {"role": "user", "parts": [response_part("Noon", "time"), response_part("Cold")]}


@pytest.mark.parametrize(
    "fields",
    [
        {"contents": [turn("user", "", "Hi")]},
        {"contents": [HI, step(SIGNED), step(OTHER), BOTH]},
        {"contents": [{"parts": [{"file_data": {"file_uri": "https://example.com/a.png"}}]}]},
        {"tools": {"google_search": {}}, "toolConfig": {"includeServerSideToolInvocations": True}},
        {"generationConfig": {"presencePenalty": 0}},
    ],
)
def test_what_google_accepts_is_not_refused(fields):
    assert list(objections("gemini-3.8-flash", {"contents": [HI], **fields}, vertex=False)) == []


@pytest.mark.parametrize(("call_id", "is_empty"), [("a", False), ("b", True), (None, True)])
def test_a_result_without_its_calls_id_gets_nothing_from_3_5_on(call_id, is_empty):
    call = {"functionCall": {"id": "a", "name": "weather"}}
    result = {"role": "user", "parts": [response_part("Cold", call_id=call_id)]}
    body = {"contents": [HI, step(call), result]}
    assert lacks_call_ids("gemini-3.5-flash", body) == is_empty
    assert not lacks_call_ids("gemini-3.1-pro-preview", body)


def test_the_discovery_document_catches_typos_bad_enums_and_wrong_types():
    config = {"topp": 1, "seed": "1", "thinkingConfig": {"thinkingLevel": "max"}}
    assert unknown_fields(":streamGenerateContent", {"generationConfig": config}) == [
        ".generationConfig.topp",
        ".generationConfig.seed is no integer",
        ".generationConfig.thinkingConfig.thinkingLevel=max",
    ]


@pytest.mark.skipif(ON_WINDOWS, reason="there, asyncio has no task by which to end a handshake")
def test_closing_leaves_no_socket_open_even_in_a_handshake():
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(tls)
    with socket.socket() as caller:
        with Upstream(tls=tls) as upstream:
            caller.connect(("127.0.0.1", urlsplit(upstream.url).port))
            time.sleep(0.05)  # it is accepted, and the handshake waits for its first byte
        caller.settimeout(5)
        with suppress(ConnectionResetError):
            assert caller.recv(1) == b""


def test_a_reset_forgets_a_request_that_had_arrived_but_was_not_yet_read():
    def answer_slowly(_):
        time.sleep(0.2)  # the stand-in's thread reads nothing meanwhile
        return json_reply({})

    with Upstream() as upstream:
        upstream.list_models = answer_slowly
        address = ("127.0.0.1", urlsplit(upstream.url).port)
        with socket.create_connection(address) as first, socket.socket() as late:
            first.sendall(head("GET /v1beta/models"))
            eventually(lambda: upstream.listings)
            late.connect(address)
            late.sendall(head("GET /v1beta/files"))
            upstream.reset()
            assert late.recv(1)
        assert upstream.received == []


@pytest.mark.parametrize(("first_hangs_up", "peak"), [(True, 1), (False, 2)])
async def test_the_peak_counts_only_requests_that_are_open_together(first_hangs_up, peak):
    async with LoopbackServer(lambda _: Reply([Hold()])) as server:
        address = ("127.0.0.1", urlsplit(server.url).port)
        with (
            socket.create_connection(address) as first,
            socket.create_connection(address) as second,
        ):
            await server.read_pending()
            first.sendall(head("GET /"))  # the server does not run until all this has happened
            if first_hangs_up:
                first.close()
            second.sendall(head("GET /"))
            await asyncio.sleep(0.1)
            assert server.most_in_flight == peak
