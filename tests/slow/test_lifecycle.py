"""Clients that leave, disks that fill, and the bridge's own start and end."""

import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.support.bridge import (
    CHAT,
    answer_of,
    chat_body,
    error_of,
    events_in,
    eventually,
    head,
    is_alive,
)
from tests.support.systems import needs_signals
from tests.support.upstream import Hold, says


def test_clients_that_leave_at_once_leak_no_slot(cli_bridge, upstream):
    upstream.always = says(Hold())
    for number in range(40):
        with cli_bridge.begin(chat_body(stream=True)) as connection:
            if number % 2:  # a reset, in place of a goodbye
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with cli_bridge.connect() as connection:
        connection.sendall(head(f"POST {CHAT}", "Content-Length: 100") + b"{")
    cli_bridge.wait_until_idle()
    eventually(lambda: upstream.server.in_flight == 0)
    upstream.reset()
    assert answer_of(cli_bridge.chat())


def test_a_client_that_stops_reading_holds_no_slot_and_cannot_delay_the_stop(
    direct_bridge, upstream
):
    bridge = direct_bridge(MAX_CONCURRENT_REQUESTS=1)
    upstream.reply(says(*["x" * 100_000] * 200))
    with bridge.begin(chat_body(stream=True)):
        eventually(lambda: upstream.received)
        assert answer_of(bridge.chat()) == "Hello there."
        bridge.ask_to_stop()
        assert bridge.process.wait(20) == 0


@pytest.mark.parametrize("stop", [None, pytest.param(signal.SIGINT, marks=needs_signals)])
def test_a_stop_drains_within_its_deadline(new_bridge, upstream, stop):
    bridge, hold = new_bridge(SHUTDOWN_TIMEOUT=4).start(), Hold()
    children = bridge.children()
    upstream.reply(says(hold, "In time"), says("Half", Hold()))
    with ThreadPoolExecutor() as pool:
        finishing = pool.submit(bridge.chat)
        eventually(lambda: upstream.received)
        with bridge.stream() as endless:
            bridge.process.send_signal(stop) if stop else bridge.ask_to_stop()
            eventually(lambda: bridge.http.get("/ready").json().get("reason") == "shutting_down")
            assert error_of(bridge.chat()) == (503, "shutting_down")
            hold.release()
            endless.read()
    assert answer_of(finishing.result()) == "In time"
    assert events_in(endless)[-1]["error"]["code"] == "shutting_down"
    assert bridge.process.wait(20) == 0
    assert children
    assert not any(map(is_alive, children))
    assert not list(bridge.tmp.iterdir())
    assert "Traceback" not in bridge.output


@needs_signals
def test_a_second_signal_ends_running_requests_at_once(direct_bridge, upstream):
    bridge = direct_bridge(SHUTDOWN_TIMEOUT=600, GEMINI_CLI_TIMEOUT=600)
    upstream.reply(says("Half", Hold()))
    with bridge.stream() as endless:
        bridge.process.terminate()
        eventually(lambda: bridge.http.get("/ready").json().get("reason") == "shutting_down")
        bridge.process.terminate()
        endless.read()
    assert events_in(endless)[-1]["error"]["code"] == "shutting_down"
    assert bridge.process.wait(20) == 0


def test_after_sigkill_no_worker_lives_on_and_the_next_start_clears_up(new_bridge, upstream):
    bridge = new_bridge().start()
    upstream.reply(says(Hold()))
    with bridge.begin(chat_body()):
        eventually(lambda: upstream.received)
        children, (left,) = bridge.children(), bridge.tmp.iterdir()
        bridge.process.kill()
        bridge.process.wait()
    eventually(lambda: not any(map(is_alive, children)))
    bridge.stop()
    assert left.exists()
    assert answer_of(bridge.start().chat())
    assert not left.exists()


def test_two_bridges_share_a_state_folder(new_bridge):
    first = new_bridge(BEARER_TOKEN=None).start()
    second = new_bridge(BEARER_TOKEN=None, GEMINIBRIDGE_HOME=first.state, TMPDIR=first.tmp)
    second.state = first.state
    worker = first.worker()
    second.start()
    assert first.http.headers["authorization"] == second.http.headers["authorization"]
    for bridge in (second, first):
        assert answer_of(bridge.chat())
        assert is_alive(worker)
        bridge.stop()
    assert '"requests": 2' in first.command("usage", "--json").stdout


def test_an_unwritable_log_folder_fails_no_request(new_bridge, tmp_path):
    (tmp_path / "file").touch()
    bridge = new_bridge(BACKEND="gemini-api", LOG_DIR=tmp_path / "file" / "logs").start()
    assert answer_of(bridge.chat())
    assert bridge.output.count("Cannot write logs") == 1


@pytest.mark.skipif("sys.platform != 'linux'", reason="needs prlimit")
def test_a_full_disk(new_bridge):
    bridge = new_bridge().start()
    process = psutil.Process(bridge.process.pid)
    process.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))  # no file can grow
    response = bridge.chat()
    assert error_of(response) == (500, "model_error")
    assert "Free some space" in response.text
    process.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    assert answer_of(bridge.chat())
    bridge.wait_until_idle()
    bridge.stop()
    assert '"requests": 2' in bridge.command("usage", "--json").stdout
