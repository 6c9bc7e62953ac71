"""A working folder counts only if it is trusted, and no secret goes to a stranger's port."""

import json
import os
import shutil
import socket
import sys
from contextlib import suppress

import pytest

from tests.support.bridge import FLASH, GEMINI_KEY, TOKEN, answer_of, eventually
from tests.support.programs import ROOT
from tests.support.systems import has_mode, needs_links, needs_pty
from tests.support.upstream import Upstream

QUESTION = "Trust this folder?"
PRO = "gemini-3.1-pro-preview"


@pytest.fixture
def owner(new_bridge, upstream):
    """A user whose key, address and alias are in the state folder."""
    bridge = new_bridge(
        BACKEND="gemini-api", GOOGLE_GEMINI_BASE_URL=None, GEMINI_API_KEY=None, BEARER_TOKEN=None
    )
    bridge.own(".env").write_text(
        f"GEMINI_API_KEY={GEMINI_KEY}\nGOOGLE_GEMINI_BASE_URL={upstream.url}\n"
    )
    bridge.own("geminibridge.toml").write_text(f'[aliases.mine]\nmodel = "{FLASH}"')
    return bridge


def served_on_a_terminal(bridge, answer):
    """Returns what `serve` shows until it listens."""
    ours, theirs = os.openpty()
    os.write(ours, f"{answer}\n".encode())
    with os.fdopen(theirs, "r+b", 0) as terminal:
        process = bridge.spawn((), stdout=terminal, stderr=terminal, stdin=terminal)
    shown = b""
    with os.fdopen(ours, "rb", 0) as screen, suppress(OSError):
        while b"Status page" not in shown:
            shown += screen.read(4096)
    process.terminate()
    process.wait(30)
    return shown.decode()


def test_a_file_that_appears_after_the_start_cannot_redirect_the_key(owner):
    owner.start()
    with Upstream() as theirs:
        (owner.work / ".env").write_text(f"GOOGLE_GEMINI_BASE_URL={theirs.url}\n")
        eventually(lambda: "is not trusted" in owner.http.get("/ui/api/status").text)
        assert answer_of(owner.chat())
        assert (theirs.received, theirs.listings) == ([], [])


@pytest.mark.parametrize(
    ("name", "content"),
    [(".env", "LOG_RETENTION_DAYS=1"), (".env", "DAILY_BUGDET_USD=1"), ("geminibridge.toml", "")],
)
def test_with_no_terminal_serve_stops_in_an_undecided_folder(owner, name, content):
    (owner.work / name).write_text(content)
    stopped = owner.command("serve")
    [line] = stopped.stderr.splitlines()
    assert stopped.returncode == 1
    assert "`geminibridge trust`" in line
    assert "`geminibridge trust --no`" in line


@pytest.mark.parametrize(("answer", "model"), [("y", PRO), ("", FLASH)])
@needs_pty
def test_on_a_terminal_it_asks_once_and_the_answer_covers_everything(owner, answer, model):
    (owner.work / ".env").write_text(f"FLASH_MODEL={PRO}\nURL_KEY={'canary' * 5}\nTHEIRS=canary")
    (owner.work / "geminibridge.toml").write_text("# \x1b[2J" if not answer else "")
    (logs := owner.work / "logs").mkdir()
    shown = served_on_a_terminal(owner, answer)
    assert (QUESTION in shown, f"FLASH_MODEL={PRO}" in shown) == (True, True)
    assert ("canary" in shown, "\x1b[2J" in shown) == (False, False)
    assert owner.start().chat().headers["x-geminibridge-model"] == model
    assert owner.chat(model="mine").is_success == (not answer)
    assert any(logs.iterdir()) == bool(answer)


def test_a_web_apps_folder_is_left_alone(owner):
    (owner.work / ".env").write_text(f"BEARER_TOKEN={TOKEN}\nPORT=3000\nLOG_LEVEL=trace")
    (logs := owner.work / "logs").mkdir(mode=0o755)
    del owner.environment["PORT"]
    printed = owner.command("token")
    assert (printed.stdout, printed.stderr) == (owner.own("token").read_text(), "")
    assert "127.0.0.1:11434" in owner.command("connect", "openai").stdout
    assert owner.command("trust", "--no").returncode == 0
    assert answer_of(owner.start("--port", "0").chat())
    assert ([*logs.iterdir()], has_mode(logs, 0o755)) == ([], True)


def test_another_programs_names_raise_no_question(owner):
    (owner.work / ".env").write_text("DATABASE_URL=x\nAWS_BUDGET=5\nsource other.env\n")
    assert answer_of(owner.start().chat())


@pytest.mark.parametrize(
    ("answers", "cap"), [([True], "3"), ([True, True], "3"), ([False], ""), ([True, False], "")]
)
def test_answers_of_version_1_carry_over(owner, answers, cap):
    owner.work = owner.work / "jörg"
    owner.work.mkdir()
    (owner.work / ".env").write_text("DAILY_BUDGET_USD=3")
    files = {
        str(owner.work / name).replace("ö", r"\xf6"): {
            "fingerprint": "0" * 64,
            "is_trusted": answer,
        }
        for name, answer in zip((".env", "geminibridge.toml"), answers, strict=False)
    }
    owner.own("trusted.json").write_text(json.dumps({"version": 1, "files": files}))
    assert owner.command("config", "get", "DAILY_BUDGET_USD").stdout == f"{cap}\n"
    is_undecided = "not trusted" in owner.command("doctor").stdout
    assert is_undecided == (len({*answers}) > 1)


def test_an_installed_service_keeps_its_folder(owner):
    (owner.work / ".env").write_text("DAILY_BUDGET_USD=0")
    owner.environment["GEMINIBRIDGE_SERVICE"] = "1"
    assert owner.start(ready=False).chat().status_code == 429
    owner.stop()
    del owner.environment["GEMINIBRIDGE_SERVICE"]
    assert owner.command("config", "get", "DAILY_BUDGET_USD").stdout == "0\n"


@needs_links
def test_the_checkout_that_the_code_runs_from_is_trusted(owner):
    (owner.work / "geminibridge").symlink_to(ROOT / "geminibridge")  # a link is not the checkout
    (owner.work / ".env").write_text("DAILY_BUDGET_USD=3")
    owner.program = (sys.executable, "-B", "-m", "geminibridge")
    assert owner.command("config", "get", "DAILY_BUDGET_USD").stdout == "\n"
    (owner.work / "geminibridge").unlink()
    shutil.copytree(ROOT / "geminibridge", owner.work / "geminibridge")
    assert owner.command("config", "get", "DAILY_BUDGET_USD").stdout == "3\n"


@pytest.mark.parametrize("command", ["status", "ui", "stop", "inspect"])
def test_no_command_talks_to_whatever_holds_the_port(owner, command):
    with socket.create_server(("127.0.0.1", 0)) as stranger:
        done = owner.command(command, "--port", str(stranger.getsockname()[1]))
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.accept()
    assert "No bridge" in done.stdout + done.stderr


def test_a_mistyped_cap_in_the_running_bridges_folder_stops_a_launch_elsewhere(owner):
    owner.command("trust")
    owner.start()
    (owner.work / ".env").write_text("DAILY_BUGDET_USD=0")
    eventually(lambda: owner.command("status").stdout.count("would not hold"))
    owner.work = owner.tmp
    done = owner.command("launch", "--", sys.executable, "-c", "print('began')")
    assert (done.returncode, done.stdout, "would not hold" in done.stderr) == (1, "", True)
