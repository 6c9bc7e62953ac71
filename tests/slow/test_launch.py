"""`geminibridge launch` as a process: its tool, its secret, its signals and its bridge."""

import json
import os
import random
import signal
import socket
import sqlite3
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import httpx
import psutil
import pytest

from geminibridge.policy.masking.placeholders import PLACEHOLDER
from geminibridge.state.running_bridges import RunningBridges
from tests.e2e.server.test_client_tokens import A_DOLLAR, PRICES
from tests.support import made_up_secrets as made_up
from tests.support.bridge import CHAT, FLASH, GEMINI_KEY, TOKEN, chat_body, eventually, is_alive
from tests.support.programs import python_program
from tests.support.samples import tool
from tests.support.systems import ON_WINDOWS, has_mode, needs_pty, needs_signals
from tests.support.upstream import says

# It prints how it was started, and exits with the status that it then reads.
TOOL = """
import json, os, signal, sys
signal.signal(signal.SIGINT, lambda *_: os.write(1, b"interrupted\\n"))
print(json.dumps({"pid": os.getpid(), "arguments": sys.argv[1:], "env": dict(os.environ)}), flush=True)
sys.exit(int(sys.stdin.readline() or 0))
"""  # noqa: E501


class Launch:
    def __init__(self, bridge, *arguments):
        self.headers = {}
        self.process = subprocess.Popen(
            [*bridge.program, "launch", *arguments],
            cwd=bridge.work,
            env=bridge.environment,
            text=True,
            start_new_session=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )

    def started(self):
        line = self.process.stdout.readline()
        assert line, self.process.stderr.read()
        seen = json.loads(line)
        self.arguments, self.env = seen["arguments"], seen["env"]
        self.tool = psutil.Process(seen["pid"])
        self.url = self.env.get("ANTHROPIC_BASE_URL") or self.env["OPENAI_BASE_URL"][: -len("/v1")]
        self.secret = self.env.get("OPENAI_API_KEY") or self.env["ANTHROPIC_AUTH_TOKEN"]
        return self

    def chat(self, **fields):
        headers = {"authorization": f"Bearer {self.secret}", **self.headers}
        body = chat_body(model=FLASH, **fields)
        return httpx.post(self.url + CHAT, json=body, headers=headers, timeout=60, trust_env=False)

    def end(self, status=0):
        errors = self.process.communicate(f"{status}\n", timeout=60)[1]
        return self.process.returncode, errors


@pytest.fixture
def home(new_bridge):
    """A user with a key and two tools, and no bridge running."""
    bridge = new_bridge(BACKEND="gemini-api")
    (programs := bridge.folder / "bin").mkdir()
    for name in ("script", "claude", "qwen"):
        python_program(programs / name, TOOL)
    bridge.environment["PATH"] = str(programs)
    bridge.state.mkdir()
    yield bridge
    for process in bridges_of(bridge):
        process.kill()


@pytest.fixture
def launch(home):
    launches = []

    def start(*arguments):
        launches.append(Launch(home, *arguments))
        return launches[-1]

    yield start
    for each in launches:
        with each.process:
            each.process.kill()


def bridges_of(home):
    return [psutil.Process(each.pid) for each in RunningBridges(home.state / "running").all()]


def test_two_launches_share_one_bridge_and_each_is_told_its_own_cost(home, launch, upstream):
    (home.state / "geminibridge.toml").write_text(PRICES)
    (home.work / ".env").write_text("PORT=3000\nLOG_LEVEL=trace\n")
    with socket.create_server(("127.0.0.1", 0)) as other_program:
        home.environment |= {"PORT": str(other_program.getsockname()[1]), "LOG_LEVEL": "trace"}
        first, second = launch("--", "script", "--model", "--"), launch("--", "script")
        assert first.started().url == second.started().url
    [bridge] = bridges_of(home)
    assert first.arguments == ["--model", "--"]

    upstream.reply(*(says("Hi", **A_DOLLAR) for _ in range(3)))
    assert [first.chat().status_code, second.chat().status_code] == [200, 200]
    assert upstream.last.headers["x-goog-api-key"] == GEMINI_KEY
    assert first.end(7) == (
        7,
        f"launch: 1 request, about $1.00. Answers: 1 by {FLASH}. 0% of the input was cached.\n",
    )
    assert [first.chat().status_code, second.chat().status_code] == [401, 200]

    if not ON_WINDOWS:
        os.killpg(second.process.pid, signal.SIGINT)  # as the terminal sends Ctrl-C
        assert second.process.stdout.readline() == "interrupted\n"
    assert home.command("client", "set", "launch", "--daily-usd", "2").returncode == 0
    assert second.chat().status_code == 429
    status, errors = second.end()
    assert (status, "about $2.00." in errors) == (0, True), errors
    eventually(lambda: not is_alive(bridge))


def test_a_killed_launch_leaves_no_secret_no_file_and_no_bridge(home, launch):
    killed, other = launch("qwen", "--", "-p", "Hi").started(), launch("--", "script").started()
    [bridge], [file] = bridges_of(home), home.state.glob("launches/*/settings.json")
    assert killed.arguments[-2:] == ["-p", "Hi"]
    assert file in map(Path, killed.env.values())
    assert killed.secret not in " ".join(killed.arguments)
    assert (has_mode(file, 0o600), has_mode(file.parent, 0o700)) == (True, True)
    assert killed.chat().status_code == 200
    assert f"with launch {killed.process.pid}" in home.command("client", "list").stdout

    killed.process.kill()  # and not waited for, so it stays a zombie
    eventually(lambda: killed.chat().status_code == 401)
    assert other.chat().status_code == 200
    other.process.kill()
    eventually(lambda: not is_alive(bridge))
    assert not [*home.state.glob("launches/*")]


@needs_signals
def test_it_uses_a_running_demo_and_ends_by_the_signal_that_ended_the_tool(home, launch):
    home.start("--demo")
    (stale := home.state / "launches" / "0badf00d").mkdir(parents=True)
    for number in (signal.SIGTERM, signal.SIGHUP):
        running = launch("claude").started()
        assert (running.url, running.chat().status_code) == (home.url, 200)
        running.process.send_signal(number)
        assert running.process.wait(60) == -number
        assert not is_alive(running.tool)
        errors = running.process.stderr.read()
        assert "is a demo" in errors
        assert "claude-code: 1 request, about $0.00." in errors
        assert errors.endswith(": geminibridge launch claude -- --continue\n")
        assert not [*stale.parent.iterdir()]
    assert home.http.get("/ready").is_success


def test_the_tool_gets_no_real_key_and_whole_history_is_for_one_launch(home, launch, upstream):
    (home.state / "geminibridge.toml").write_text(
        f'[providers.other]\ntype = "anthropic"\nbase_url = "{upstream.url}"\n'
        'api_key_env = "OTHER_KEY"\n'
    )
    home.environment |= {
        "OTHER_KEY": "short",
        "SAME_KEY_AGAIN": GEMINI_KEY,
        "GOOGLE_GENAI_USE_GCA": "true",
        "NO_PROXY": "127.0.0.1,corp.example",
        "MINE": "kept",
    }
    whole, plain = (launch(f"--{no}whole-history", "--", "script") for no in ("", "no-"))
    env = whole.started().env
    assert not {"OTHER_KEY", "URL_KEY", "GOOGLE_GENAI_USE_GCA"} & env.keys()
    assert not [name for name, value in env.items() if GEMINI_KEY in value or TOKEN in value]
    assert ON_WINDOWS or env["no_proxy"] == env["NO_PROXY"]  # Windows has one name for both
    assert env["NO_PROXY"] == "127.0.0.1,corp.example,localhost,::1"
    assert (env["MINE"], env["GEMINI_API_KEY"]) == ("kept", whole.secret)

    messages = [{"role": ("user", "assistant")[n % 2], "content": f"turn-{n}."} for n in range(41)]
    for each, is_whole in ((whole, True), (plain.started(), False)):
        assert each.chat(messages=messages).status_code == 200
        assert ("turn-0." in json.dumps(upstream.body)) == is_whole


@pytest.mark.parametrize("is_served", [False, True])
@pytest.mark.parametrize("where", ["flag", "shell", "folder", "client"])
def test_a_cap_holds_wherever_it_was_set(home, launch, upstream, where, is_served):
    (home.state / "geminibridge.toml").write_text(PRICES)
    if is_served:
        home.start()
    flags = ["--max-usd", "0.5"] * (where == "flag")
    if where == "shell":
        home.environment["DAILY_BUDGET_USD"] = "0.5"
    elif where == "folder":
        (home.work / ".env").write_text("MONTHLY_BUDGET_USD=0.5")
    elif where == "client":
        home.command("client", "add", "claude", "--daily-usd", "0.5")
    capped = launch("claude", *flags).started()
    upstream.reply(says("Hi", **A_DOLLAR))
    assert [capped.chat().status_code for _ in range(2)] == [200, 429]

    home.environment.pop("DAILY_BUDGET_USD", None)
    home.command("trust", "--no")
    assert launch("--", "script").started().chat().status_code == 200
    assert home.command("config", "set", "DAILY_BUDGET_USD", "9").returncode == 0


def test_under_a_cap_no_tool_starts_on_a_later_releases_usage_file(home, launch):
    with closing(sqlite3.connect(home.state / "usage.sqlite3")) as database:
        database.execute("PRAGMA user_version = 99")
    refused = home.command("launch", "--max-usd", "1", "--", "script")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "geminibridge usage --reset" in refused.stderr
    assert home.command("usage", "--reset").returncode == 0
    eventually(lambda: not bridges_of(home))
    assert launch("--max-usd", "1", "--", "script").started().chat().status_code == 200


def test_it_warns_of_an_unknown_model_and_says_that_the_direct_route_answers(home, launch):
    del home.environment["BACKEND"], home.environment["GEMINI_CLI_PATH"]  # and PATH has no npm
    errors = launch("claude", "--model", "nope").started().end()[1]
    assert "The direct route answers, because Node.js is not installed." in errors
    assert "no model named nope" in errors
    assert errors.endswith("it went past the bridge.\n")


def test_no_tool_is_started_on_a_chosen_route_that_cannot_serve(home):
    home.environment["BACKEND"] = "cli"
    refused = home.command("launch", "claude")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "because Node.js is not installed" in refused.stderr


@needs_pty
def test_with_no_key_it_asks_on_a_terminal_and_refuses_elsewhere(home):
    del home.environment["GEMINI_API_KEY"]
    refused = home.command("launch", "--", "script")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "There is no Gemini key yet" in refused.stderr

    ours, theirs = os.openpty()
    home.process = subprocess.Popen(
        [*home.program, "launch", "--", "script"],
        cwd=home.work,
        env=home.environment,
        start_new_session=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
    )
    os.close(theirs)
    screen = b""
    for awaited, typed in ((b"Paste it", b"pasted-key\n"), (b'"pid"', b"5\n"), (b"about $", b"")):
        while awaited not in screen:
            screen += os.read(ours, 65536)
        with suppress(OSError):
            os.write(ours, typed)
    assert home.process.wait(60) == 5
    os.close(ours)
    assert (home.state / ".env").read_text() == "GEMINI_API_KEY=pasted-key\n"
    assert b"pasted-key" not in screen


def test_the_secrets_of_a_launchs_shell_and_project_are_hidden_wherever_they_stand(home, upstream):
    dice = random.Random(4)
    in_shell, in_file, added_later = (made_up.value_for("ALNUM", dice) for _ in range(3))
    home.environment["DEPLOY_TOKEN"] = in_shell
    (home.work / "web").mkdir()
    (home.work / "web/.env.local").write_text(f"API_KEY={in_file}\nDB_PASSWORD=postgres", "utf-16")
    run = Launch(home, "--", "script").started()

    def sent():
        prompt = f"{in_shell} {in_file} {added_later} postgres"
        assert run.chat(messages=[{"role": "user", "content": prompt}]).is_success
        return PLACEHOLDER.sub("#", upstream.body["contents"][0]["parts"][0]["text"])

    assert sent() == f"# # {added_later} postgres"
    (home.work / "prod.env").write_text(f"SESSION_SECRET={added_later}")
    eventually(lambda: sent() == "# # # postgres")
    assert "Masked: 3 known values." in run.end()[1]
    assert not home.files_holding(in_shell)


@pytest.mark.parametrize("at_the_end", ["running", "stopped"])
def test_the_closing_line_counts_what_came_before_a_restart(home, launch, upstream, at_the_end):
    (home.state / "geminibridge.toml").write_text(PRICES)
    upstream.always = lambda _: says("Hi", **A_DOLLAR)
    home.start()
    options = ["--max-usd", "5", "--tier", "flex"]
    running = launch("claude", *options, "--", "--permission-mode", "plan", "Go").started()
    record = Path(running.env["GEMINIBRIDGE_LAUNCH_RECORD"])
    assert "$0.00 this run | $0.00 of the $5.00 launch cap" in record.read_text()
    running.headers = {"x-claude-code-session-id": "abc-123"}
    dice = random.Random(1)
    first, second = (f"API_TOKEN={made_up.value_for('HEX', dice)}" for _ in range(2))
    assert running.chat(prompt=first, tools=[tool()]).is_success
    home.environment["PORT"] = str(home.port)
    home.stop()
    home.start()
    assert running.chat(prompt=f"{first}\n{second}", tools=[tool()]).is_success
    status_line = f"GeminiBridge | $1.00 this run | $1.00 of the $5.00 launch cap | {FLASH}"
    eventually(lambda: status_line in record.read_text())
    if at_the_end == "stopped":
        home.stop()
    assert running.end()[1].splitlines() == [
        f"claude-code: 2 requests, about $1.00. Answers: 2 by {FLASH}. 0% of the input was cached. "
        "Masked: 2 named secrets.",
        f"To resume on Gemini: geminibridge launch claude {' '.join(options)} -- "
        "--permission-mode plan --resume abc-123",
    ]
    [row] = json.loads(home.command("usage", "--by", "project", "--json").stdout)
    assert Path(row["project"]).samefile(home.work)
