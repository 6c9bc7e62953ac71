"""Finding the running bridge, its log, its service, and its own code."""

import asyncio
import json
import os
import signal
import socket
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
from typer.testing import CliRunner

from geminibridge.commands import logs, service
from geminibridge.commands.cli import application
from geminibridge.commands.keep_alive import FAILED_STARTS, gives_up_after, keep_alive
from geminibridge.commands.launch_bridge import fetch_launch_status, stop_when_unneeded
from geminibridge.commands.service_managers import ManagerCommand, manager_named
from geminibridge.commands.service_units import ServiceSpec
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.upgrades import RESTART_ADVICE, unexpected_error
from geminibridge.logs import DailyFile
from geminibridge.settings import Settings
from geminibridge.state.running_bridges import SERVICE_VARIABLE
from geminibridge.system.files import is_exposed


def running_on(port, **settings):
    return Setup.load().state.bridges.record(Settings(port=port, **settings), Path(), demo=False)


def test_a_running_bridge_outranks_all_but_the_flag(monkeypatch):
    monkeypatch.setenv("PORT", "3000")
    monkeypatch.setenv("GOOGLE_GEMINI_BASE_URL", "https://localhost:5000")
    with running_on(5000, tls_cert_file="cert.pem"):
        assert Setup.load().bridge_url == "https://127.0.0.1:5000"
        assert Setup.load({"PORT": "6000"}).bridge_url == "http://127.0.0.1:6000"
        assert Setup.load().settings.google_gemini_base_url is None
    assert Setup.load().bridge_url == "http://127.0.0.1:3000"


@pytest.mark.parametrize("change", [{"process_start": 0.5}, {"version": 2}, {"pid": -1}])
def test_a_record_that_is_not_of_its_process_is_not_trusted(change):
    with running_on(5000):
        (path,) = Path("state/running").iterdir()
        assert not is_exposed(path)
        path.write_text(json.dumps(json.loads(path.read_text()) | change))
        assert Setup.load().running_bridge is None


def test_an_earlier_process_with_this_pid_does_not_stop_this_one():
    Path("state/running").mkdir(parents=True)
    Path(f"state/running/{os.getpid()}.stop").touch()
    with running_on(5000):
        assert not Setup.load().state.bridges.is_asked_to_stop()


def test_the_log_is_followed_across_midnight_in_whole_lines(tmp_path):
    file = DailyFile(tmp_path, 7)
    reader = logs.LogReader(tmp_path)
    for day, line in ((1, "a"), (2, "b"), (2, "c"), (3, "d")):
        file.write(line, date(2026, 1, day))
    assert list(reader.new_lines())[-2:] == [b"c\n", b"d\n"]
    file.write("e", date(2026, 1, 3))
    (tmp_path / "geminibridge-2026-01-04.jsonl").write_text("hal")
    assert list(reader.new_lines()) == [b"e\n"]
    file.write("f", date(2026, 1, 4))
    assert list(reader.new_lines()) == [b"half\n"]


def test_a_log_line_cannot_steer_the_terminal():
    text = "\x1b[2J\x9b\n\u202e"
    line = {"timestamp": "2026-01-01T00:00:00+00:00", "level": "info", "event": text, text: text}
    for raw in (json.dumps(line).encode(), text.encode() + b"\xff", b"[]", b"7"):
        assert logs.format_log_line(raw).isprintable()


def test_a_crashed_bridge_is_started_again_and_a_stopped_one_is_not():
    script = "import os; print(os.environ['GEMINIBRIDGE_HOME'], file=open('runs', 'a'), flush=True)"
    script += "; os._exit(len(open('runs').readlines()) < 3)"
    keep_alive("there", [sys.executable, "-S", "-c", script], pause=0)
    assert Path("runs").read_text().split() == ["there"] * 3


def test_a_start_that_keeps_failing_is_given_up_and_explained(monkeypatch):
    setup = Setup.load()
    error = SetupError("Port 1 is\ntaken.")
    setup.state.home.mkdir(exist_ok=True)
    assert not any(gives_up_after(error) for _ in range(10))
    monkeypatch.setenv(SERVICE_VARIABLE, "1")
    assert [gives_up_after(error) for _ in range(10)] == [False] * 9 + [True]
    with pytest.raises(SetupError, match=r"did not start: .* Port 1 is taken"):
        service._wait_for_start(setup.state)
    os.utime(setup.state.home / FAILED_STARTS, (1e9, 1e9))  # the next login begins anew
    assert not gives_up_after(error)
    service._stop_bridge_and_run(setup.state, [])
    assert not (setup.state.home / FAILED_STARTS).exists()


def test_a_refused_install_says_why_and_leaves_no_unit():
    setup = Setup.load()
    refusal = ManagerCommand((sys.executable, "-S", "-c", "raise SystemExit('no' + ' bus')"))
    manager = replace(manager_named("windows", setup.state.home), install=[refusal])
    with pytest.raises(SetupError, match="failed: no bus"):
        service.install(setup, manager)
    assert not manager.path.exists()
    with running_on(11434), pytest.raises(SetupError, match="geminibridge stop"):
        service.install(setup, manager)


def test_a_bug_after_an_upgrade_is_reported_as_the_upgrade(monkeypatch):
    assert "hit a bug" in unexpected_error().message
    monkeypatch.setattr("geminibridge.__version__", "2.1.0")
    assert unexpected_error().message == RESTART_ADVICE


@pytest.mark.parametrize(
    "command",
    [
        "status",
        "client add a",
        "connect zed",
        "token --rotate",
        "trust",
        "usage --reset",
        "config set DAILY_BUDGET_USD 1",
    ],
)
def test_nothing_is_rewritten_under_an_older_bridge(command):
    with running_on(5000):
        (path,) = Path("state/running").iterdir()
        record = json.loads(path.read_text())
        del record["release"], record["secret"]
        path.write_text(json.dumps(record))
        result = CliRunner().invoke(application(), command.split())
    assert "release 2.1.0" in str(result.exception)
    assert "Restart it first" in str(result.exception)
    assert [entry.name for entry in Path("state").iterdir()] == ["running"]


@pytest.mark.parametrize("manager_name", ["systemd", "launchd", "windows"])
def test_a_service_keeps_its_folder_and_takes_no_undecided_one(manager_name, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "_wait_for_start", lambda _: None)
    Path(".env").write_text("DAILY_BUDGET_USD=1")
    manager = replace(manager_named(manager_name, Setup.load().state.home), install=[])

    def unit_in(folder):
        return manager.render_unit(ServiceSpec(tmp_path / "state", folder, 20))

    service.install(Setup.load(), manager)
    assert manager.path.read_text(manager.encoding) == unit_in(tmp_path / "state")
    manager.path.write_text(unit_in(tmp_path), manager.encoding)  # as an earlier release left it
    service.install(Setup.load(), manager)
    assert manager.path.read_text(manager.encoding) == unit_in(tmp_path)
    assert Setup.load().settings.daily_budget_usd == 1


def test_a_launch_tells_nothing_to_the_port_of_a_bridge_that_has_ended():
    with socket.create_server(("127.0.0.1", 0)) as stranger:
        with running_on(stranger.getsockname()[1]):
            (bridge,) = Setup.load().state.bridges.all()
        assert (
            fetch_launch_status(bridge.model_copy(update={"process_start": 1e12}), "secret") is None
        )
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.accept()


async def test_a_bridge_on_demand_clears_up_before_it_begins_to_stop(monkeypatch):
    """Stopping cancels the task, so whatever it has left for later may never happen."""
    state = Setup.load().state
    (state.launch_folder / "0badf00d").mkdir(parents=True)
    left_at_the_signal = asyncio.get_running_loop().create_future()
    monkeypatch.setattr(
        signal,
        "raise_signal",
        lambda _: left_at_the_signal.set_result(list(state.launch_folder.iterdir())),
    )
    task = asyncio.create_task(stop_when_unneeded(state, lambda: None))
    assert await left_at_the_signal == []
    task.cancel()
