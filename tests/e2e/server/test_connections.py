"""The bridge's own connections, under macOS's default limit on open files."""

import socket
from contextlib import ExitStack

import psutil
import pytest

from tests.support.bridge import answer_of, chat_body, eventually, head
from tests.support.systems import windows_lacks
from tests.support.upstream import says


@pytest.fixture
def tight(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", CLIENT_TIMEOUT=300)
    bridge.program = ["sh", "-c", 'ulimit -n 256; exec "$@"', "sh", *bridge.program]
    bridge.start()
    eventually(lambda: upstream.listings)  # that connection stays open, and is no client's
    return bridge


@windows_lacks("limit on open files")
def test_a_connection_that_the_client_closed_is_freed_at_once(tight):
    process = psutil.Process(tight.process.pid)
    before = process.num_fds()
    for _ in range(400):
        with tight.connect() as connection:
            connection.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")
    eventually(lambda: process.num_fds() <= before)


@windows_lacks("limit on open files")
def test_over_the_cap_a_request_is_told_why_and_health_still_answers(tight):
    with ExitStack() as held:
        for _ in range(300):
            held.enter_context(tight.connect())
        refused = tight.raw(head("GET /v1/models"))
        assert refused.startswith(b"HTTP/1.1 503")
        assert b"too_many_connections" in refused
        assert b"ulimit -n" in refused
        assert tight.raw(head("GET /health")).startswith(b"HTTP/1.1 200")
        assert answer_of(tight.chat()), "a connection from before goes on working"
    eventually(lambda: tight.raw(head("GET /v1/models")).startswith(b"HTTP/1.1 200"))
    assert not tight.logs("library_warning")


def test_a_reader_that_falls_behind_and_leaves_is_one_log_line(direct_bridge, upstream):
    bridge = direct_bridge()
    upstream.reply(says(*["x" * 2000] * 5000))
    with bridge.begin(chat_body(stream=True)) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        eventually(lambda: bridge.queue["total_processed"])
    eventually(lambda: [line for line in bridge.logs() if "chat" in line["route"]])
    assert not bridge.logs("library_warning")
