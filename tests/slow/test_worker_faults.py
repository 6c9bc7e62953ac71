"""After each fault the caller gets a true error, the queue empties, and the next one succeeds."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.standin.loopback import Reply
from tests.standin.replies import chunk
from tests.support.bridge import CHAT, answer_of, chat_body, error_of, eventually, is_alive
from tests.support.rigged_cli import (
    CRASH,
    FREEZE,
    GARBLE,
    WITHOUT_THE_TAP,
    RiggedCli,
    misreading_settings,
)
from tests.support.samples import tool, turn
from tests.support.systems import ON_WINDOWS, needs_signals
from tests.support.upstream import Hold, says

FAULTS = {
    "exited": lambda worker: worker.kill(),
    "frozen": lambda worker: worker.suspend(),
    "garbage": lambda worker: worker.send_signal(signal.SIGUSR2),
}
# A worker counts as frozen after 10 seconds. The rest leaves a busy machine time to replace it.
SILENCE = 120


@pytest.fixture
def cli(tmp_path):
    return RiggedCli(tmp_path)


def assert_recovered(bridge):
    bridge.wait_until_idle()
    assert answer_of(bridge.chat()) == "Hello there."
    assert not bridge.logs("bug")


@pytest.mark.parametrize(
    "fault", ["exited", "frozen", pytest.param("garbage", marks=needs_signals)]
)
def test_a_fault_in_mid_answer_and_then_while_idle(new_bridge, upstream, cli, fault):
    bridge = new_bridge(GEMINI_CLI_PATH=cli.path, GEMINI_CLI_TIMEOUT=SILENCE).start()
    first = bridge.worker()
    upstream.reply(says(Hold()), says("Half", Hold()))
    with ThreadPoolExecutor() as pool:
        neighbour = pool.submit(bridge.chat)
        eventually(lambda: upstream.received)
        with bridge.stream() as begun:
            lines = begun.iter_lines()
            next(line for line in lines if "Half" in line)  # until then it could run again
            FAULTS[fault](first)
            assert '"code":"model_error"' in [*filter(None, lines)][-1]
    assert answer_of(neighbour.result()) == "Hello there.", "it had no output, so it ran again"

    second = bridge.worker()
    FAULTS[fault](second)
    eventually(lambda: not is_alive(first) and not is_alive(second))
    assert_recovered(bridge)
    assert f'worker_restarts_total{{reason="{fault}"}} 2.0' in bridge.http.get("/metrics").text
    assert len(list(bridge.tmp.iterdir())) == 1


def test_an_answer_that_had_ended_outlives_its_worker(new_bridge, upstream):
    bridge = new_bridge().start()
    upstream.always = Reply([chunk({"text": "Done"}, finish="STOP"), Hold()])
    requests = {
        CHAT: chat_body(stream=True),
        "/v1beta/models/gemini:streamGenerateContent?alt=sse": {
            "contents": [{"role": "user", "parts": [{"text": "Hi"}]}]
        },
    }
    with ExitStack() as stack:
        streams = [
            stack.enter_context(bridge.http.stream("POST", path, json=body)).iter_lines()
            for path, body in requests.items()
        ]
        for lines in streams:
            next(line for line in lines if "Done" in line)
        bridge.worker().kill()
        chat, relayed = ("".join(lines) for lines in streams)
    assert ('"finish_reason":"stop"' in chat, relayed) == (True, "")
    assert len(upstream.received) == 2


@pytest.mark.parametrize("fault", [CRASH, GARBLE], ids=["crash", "garbage"])
def test_a_fault_while_starting_costs_the_caller_nothing(new_bridge, cli, fault):
    cli.before_start(f"if (start == 1) {{ {fault} }}")
    assert_recovered(new_bridge(GEMINI_CLI_PATH=cli.path).start(ready=False))
    assert cli.starts == 2


def test_a_worker_frozen_while_starting_is_replaced(new_bridge, cli):
    cli.before_start(f"if (start == 1) {{ {FREEZE} }}")
    bridge = new_bridge(GEMINI_CLI_PATH=cli.path, GEMINI_CLI_TIMEOUT=3).start(ready=False)
    assert error_of(bridge.chat()) == (504, "timeout")
    eventually(lambda: bridge.http.get("/ready").is_success, 90)
    eventually(lambda: bridge.chat().is_success)
    assert len(bridge.children()) == 1


def test_a_cli_that_always_crashes_is_no_spawn_loop(new_bridge, cli):
    cli.before_start(CRASH)
    bridge = new_bridge(GEMINI_CLI_PATH=cli.path).start(ready=False)
    for _ in range(30):
        response = bridge.chat()
        assert error_of(response) == (500, "model_error")
    assert "It broke." in response.text
    assert cli.starts <= 5
    assert bridge.http.get("/ready").json()["reason"] == "cli_failing"
    cli.before_start("")
    eventually(lambda: bridge.http.get("/ready").is_success, 60)
    assert_recovered(bridge)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (WITHOUT_THE_TAP, "did not pass through the bridge's tap"),
        (misreading_settings("delete options.headers"), "did not use the key"),
        (misreading_settings("delete settings.modelConfigs"), "did not send the request"),
        (misreading_settings("settings.model.name = 'gemini-3.8-flash'"), "ignored the request's"),
    ],
    ids=["no tap", "no key", "no address", "no model"],
)
def test_a_cli_that_fails_the_self_test_never_answers(new_bridge, upstream, cli, change, words):
    cli.before_start(change)
    response = new_bridge(GEMINI_CLI_PATH=cli.path).start(ready=False).chat()
    assert error_of(response) == (500, "model_error")
    assert words in response.json()["error"]["message"]
    assert not upstream.received


def test_the_temporary_folder_is_swept_away(new_bridge):
    bridge = new_bridge().start()
    (folder,) = bridge.tmp.iterdir()
    shutil.rmtree(folder, ignore_errors=ON_WINDOWS)  # which keeps a process's working folder
    assert_recovered(bridge)
    shutil.rmtree(bridge.tmp, ignore_errors=ON_WINDOWS)
    assert_recovered(bridge)


def test_a_request_that_has_outlived_one_worker_does_not_try_a_third(new_bridge, upstream):
    bridge = new_bridge().start()
    upstream.always = says(Hold())
    with ThreadPoolExecutor() as pool:
        suspect = pool.submit(bridge.chat)
        for count in (1, 2):
            eventually(lambda count=count: len(upstream.received) == count)
            bridge.worker().kill()
        assert error_of(suspect.result()) == (500, "model_error")
    assert len(upstream.received) == 2


def test_millions_of_dollar_signs_are_text_like_any_other(cli_bridge, upstream):
    worker, words = cli_bridge.worker(), "$a${b}$" * 600_000
    assert answer_of(cli_bridge.chat(words, tools=[tool()]))
    assert upstream.body["contents"] == [turn("user", words)]
    assert is_alive(worker)


def test_an_agent_whose_command_names_no_user_fails_clearly(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api")
    bridge.own("geminibridge.toml").write_text(
        '[providers.odd]\ntype = "acp"\ncommand = ["~apps/qwen"]\nroots = "~apps"\n'
        '[aliases.odd]\nprovider = "odd"\nmodel = "default"'
    )
    assert "command was not found" in bridge.command("doctor").stdout
    assert "command was not found" in bridge.start().chat(model="odd").text


def test_twenty_at_once_each_get_their_own_answer_from_a_few_sessions(new_bridge, upstream):
    bridge = new_bridge().start()
    upstream.always = lambda received: says(received.body["contents"][0]["parts"][0]["text"])
    prompts = [f"prompt {number}" for number in range(20)]
    with ThreadPoolExecutor(20) as pool:
        assert list(map(answer_of, pool.map(bridge.chat, prompts))) == prompts
    assert 1 < len(list(bridge.tmp.glob("*/r[0-9]*"))) < 15


def test_a_worker_retires_only_when_its_successor_is_warm(new_bridge):
    bridge = new_bridge(WORKER_MAX_REQUESTS=3).start()
    first = bridge.worker()

    def is_replaced():
        assert bridge.http.get("/ready").is_success
        return not is_alive(first)

    assert all(answer_of(bridge.chat()) for _ in range(5))
    eventually(is_replaced, 60)
    assert [line["why"] for line in eventually(lambda: bridge.logs("worker_ended"))] == ["retired"]
