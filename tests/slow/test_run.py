"""`geminibridge run`, in pipes and on a terminal."""

import random
import shlex
import subprocess
import sys

import psutil
import pytest

from geminibridge.state.running_bridges import RunningBridges
from tests.standin.loopback import Cut, Reply
from tests.support import made_up_secrets as made_up
from tests.support.bridge import FLASH, OLDER_FLASH, eventually
from tests.support.systems import needs_pty
from tests.support.terminal import Terminal
from tests.support.upstream import BAD_KEY, Hold, says, text


@pytest.fixture
def home(new_bridge):
    """A user with a key, and no bridge running."""
    bridge = new_bridge(BACKEND="gemini-api")
    yield bridge
    for running in bridges_of(bridge):
        psutil.Process(running.pid).kill()


def bridges_of(home):
    return RunningBridges(home.state / "running").all()


def run(home, *arguments, piped=b""):
    command = [*home.program, "run", *arguments]
    options = {"cwd": home.work, "env": home.environment, "timeout": 90}
    done = subprocess.run(command, input=piped, capture_output=True, check=False, **options)
    return done.returncode, done.stdout.decode().replace("\r\n", "\n"), done.stderr.decode()


def on_terminal(home, *arguments):
    return Terminal([*home.program, "run", *arguments], home.work, home.environment)


def turns(upstream):
    return [part["text"] for turn in upstream.body["contents"] for part in turn["parts"]]


def test_it_starts_a_bridge_on_the_cli_and_prints_the_answer_alone(home, upstream):
    del home.environment["BACKEND"]
    home.environment["PYTHONIOENCODING"] = "ascii"
    upstream.reply(says("Rayleigh ", "散乱"))
    assert run(home, "Why", "blue?") == (0, "Rayleigh 散乱\n", "")
    assert turns(upstream) == ["Why blue?"]
    assert "GeminiCLI" in upstream.last.headers["user-agent"]
    eventually(lambda: not bridges_of(home))
    assert "run" in home.command("usage", "--by", "client").stdout


def test_what_is_piped_in_is_added_whole_and_masked(home, upstream):
    home.start()
    notes = "Grüße aus Köln, wo es schön ist.\n" * 5000
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert run(home, "--model", OLDER_FLASH, "Sum up", piped=notes.encode(encoding))[0] == 0
        assert turns(upstream) == [f"{notes}\n\nSum up"]
    assert f"/{OLDER_FLASH}:" in upstream.last.target
    secret = made_up.value_for("ALNUM", random.Random(1))
    _, _, errors = run(home, piped=f"API_TOKEN={secret}".encode())
    assert secret not in upstream.last.raw.decode()
    assert "Masked: 1" in errors


def test_a_failure_is_one_line_on_stderr_and_a_status(home, upstream):
    home.environment["MAX_BODY_BYTES"] = "100000"
    home.start()
    picture = b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 20
    for arguments, piped, words in (
        ([], b"", "There is no prompt"),
        (["Look"], picture, "not text"),
        (["Look"], b"a" * 100_001, "MAX_BODY_BYTES"),
    ):
        status, answer, errors = run(home, *arguments, piped=piped)
        assert (status, answer, len(errors.splitlines())) == (1, "", 1)
        assert words in errors
    status, _, errors = run(home, "--model", "gemni", "Hi")
    assert (status, "Did you mean gemini?" in errors) == (1, True)
    assert not upstream.received

    cut = Reply([text("Half"), Cut()])
    upstream.reply(cut, says("Long", finish="MAX_TOKENS"), BAD_KEY)
    for expected, words in (("Half\n", "cut off"), ("Long\n", "cut short"), ("", "GEMINI_API_KEY")):
        status, answer, errors = run(home, "Hi")
        assert (status, answer) == (1, expected)
        assert words in errors


def test_the_demo_needs_no_key_and_never_uses_or_replaces_a_real_bridge(home, upstream):
    key = home.environment.pop("GEMINI_API_KEY")
    assert "no Gemini key" in run(home, "Hi")[2]
    status, answer, errors = run(home, "--demo", "Hi")
    assert (status, bool(answer.strip()), "is a demo" in errors) == (0, True, True)
    home.environment["GEMINI_API_KEY"] = key
    home.start()
    assert run(home, "--demo", "Hi")[0] == 0
    assert not upstream.received


@needs_pty
def test_the_key_is_asked_for_once_also_with_a_pipe(home, upstream):
    del home.environment["GEMINI_API_KEY"]
    script = f"echo Piped | {shlex.join(home.program)} run Hi > answer.txt"
    upstream.reply(says("First"), says("Second"))
    with Terminal(["/bin/sh", "-c", script], home.work, home.environment) as terminal:
        terminal.wait_for("Paste it")
        terminal.type("pasted-key\n")
        assert "pasted-key" not in terminal.read_to_end()
    assert (home.work / "answer.txt").read_text() == "First\n"
    assert upstream.last.headers["x-goog-api-key"] == "pasted-key"
    with on_terminal(home, "Hi") as terminal:
        assert terminal.read_to_end() == "Second\n"


@needs_pty
def test_a_chat_streams_remembers_and_outlives_a_stop_and_a_failure(home, upstream):
    hold = Hold()
    upstream.reply(says("One", hold, " two"), says("Never", Hold()), says("Safe\x1b]0;x\x07"))
    upstream.reply(says("No", finish="SAFETY"), says("Fresh"))
    with on_terminal(home) as terminal:
        terminal.wait_for(">>>")
        terminal.type("A\n")
        terminal.wait_for("One")
        hold.release()
        terminal.wait_for("two >>>")
        terminal.type("B\n")
        terminal.wait_for("Never")
        terminal.type("\x03")
        terminal.wait_for("Stopped. >>>")
        terminal.type("Half a line")
        terminal.wait_for("Half a line")
        terminal.type("\x03")
        terminal.wait_for("stops an answer. >>>")
        terminal.type("/help\n")
        terminal.wait_for("stops an answer. >>>")
        terminal.type("C\n")
        terminal.wait_for(r"Safe\x1b]0;x\x07 >>>")
        assert turns(upstream) == ["A", "One two", "C"]
        terminal.type("D\n")
        terminal.wait_for("content filter")
        terminal.type("/clear\n", "E\n")
        terminal.wait_for("Fresh >>>")
        assert turns(upstream) == ["E"]
        terminal.type("\x04")
        assert "run: 5 requests" in terminal.read_to_end()
        assert terminal.process.returncode == 0
    assert f"/{FLASH}:" in upstream.last.target


@needs_pty
def test_a_chat_goes_on_after_its_bridge_has_stopped(home, upstream):
    upstream.reply(says("First"), says("Second"))
    with on_terminal(home) as terminal:
        terminal.wait_for(">>>")
        terminal.type("A\n")
        terminal.wait_for("First >>>")
        assert home.command("stop").returncode == 0
        terminal.type("B\n")
        terminal.wait_for("Second >>>")
    assert turns(upstream) == ["A", "First", "B"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/full")
def test_a_full_or_closed_stream_gives_no_traceback(home):
    home.start()
    for redirection, status, errors in (
        ("> /dev/full", 1, "Cannot write the output: No space left on device. Free some space.\n"),
        (">&-", 0, ""),
        ("<&-", 0, ""),
    ):
        script = f"{shlex.join(home.program)} run Hi {redirection}"
        options = {"env": home.environment, "cwd": home.work, "capture_output": True, "text": True}
        done = subprocess.run(["/bin/sh", "-c", script], input="", check=False, **options)
        assert (done.returncode, done.stderr) == (status, errors)
