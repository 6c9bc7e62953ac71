"""With BACKEND unset, the direct route answers while the Gemini CLI cannot."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from geminibridge.core.errors import CannotStart
from geminibridge.providers.google.cli import install
from geminibridge.providers.google.cli.install import VERSION
from geminibridge.state.running_bridges import RunningBridges
from tests.support.bridge import FLASH, GEMINI_KEY, answer_of, error_of, eventually, user
from tests.support.programs import CACHE, program, python_program
from tests.support.samples import result, tool
from tests.support.systems import FOR_FETCH, needs_links, needs_pty
from tests.support.terminal import Terminal
from tests.support.upstream import calls, function_call, says

NO_NODE = "Node.js is not installed"
# It waits for a file named `go`, and then links the tests' own CLI in place of the network.
SLOW_NPM = f"""
import os, pathlib, sys, time
while not pathlib.Path(sys.argv[0]).with_name("go").exists():
    time.sleep(0.05)
prefix = sys.argv[sys.argv.index("--prefix") + 1]
os.symlink({str(CACHE / "cli" / VERSION / "node_modules")!r}, prefix + "/node_modules")
"""


def route_of(response):
    assert answer_of(response)
    return response.headers["x-geminibridge-provider"], response.headers.get(
        "x-geminibridge-fallback"
    )


@pytest.fixture
def programs(tmp_path):
    (tmp_path / "bin").mkdir()
    return tmp_path / "bin"


@pytest.fixture
def newcomer(new_bridge, programs):
    def make(**settings):
        return new_bridge(**{"BACKEND": None, "GEMINI_CLI_PATH": None, "PATH": programs} | settings)

    return make


@pytest.fixture
def slow_npm(programs):
    (programs / "node").symlink_to(shutil.which("node"))
    python_program(programs / "npm", SLOW_NPM)
    return (programs / "go").touch


def test_the_cli_is_still_the_default(new_bridge, upstream):
    bridge = new_bridge(BACKEND=None).start(ready=False)
    assert route_of(bridge.chat()) == ("cli", None)
    assert "GeminiCLI" in upstream.last.headers["user-agent"]


def test_with_no_node_everything_says_who_answers_and_why(newcomer, upstream):
    bridge = newcomer().start(ready=False)
    response = bridge.chat()
    assert route_of(response) == ("gemini-api", NO_NODE)
    assert upstream.last.headers["x-goog-api-key"] == GEMINI_KEY
    assert "GeminiCLI" not in upstream.last.headers["user-agent"]
    assert bridge.log_of(response)["provider"] == "gemini-api"
    assert bridge.http.get("/ready").status_code == 200
    sentence = f"The direct route answers, because {NO_NODE}."
    eventually(lambda: sentence in bridge.output)
    for command in ("status", "doctor"):
        outcome = bridge.command(command)
        assert (outcome.returncode, sentence in outcome.stdout) == (0, True), outcome.stdout
    assert f"gemini-api/{FLASH}" in bridge.command("models").stdout
    assert [line["level"] for line in bridge.logs("worker_failed_to_start")].count("error") == 1

    named = bridge.chat(model=f"cli/{FLASH}")
    assert error_of(named) == (500, "model_error")
    assert "nodejs.org" in named.text


def test_a_chosen_backend_is_never_swapped(newcomer, upstream):
    bridge = newcomer(BACKEND="cli")
    report = bridge.command("doctor")
    assert f"FIX  Gemini CLI: {NO_NODE}" in report.stdout
    assert "FIX  Ready: no (cli_failing)" in report.stdout
    assert "nodejs.org" in bridge.start(ready=False).chat().json()["error"]["message"]
    assert not upstream.received


def test_a_cli_that_does_not_start_is_replaced_and_doctor_asks_for_a_fix(newcomer, programs):
    python_program(programs / "broken", "raise SystemExit('no such flag')")
    bridge = newcomer(GEMINI_CLI_PATH=next(programs.glob("broken.cmd"), programs / "broken"))
    assert route_of(bridge.start(ready=False).chat()) == (
        "gemini-api",
        "the Gemini CLI did not start",
    )
    assert "FIX  Gemini CLI" in bridge.command("doctor").stdout


def test_a_real_cli_that_fails_its_self_test_is_replaced(new_bridge, tmp_path):
    bridge = new_bridge(BACKEND=None)
    command = [shutil.which("node"), bridge.environment["GEMINI_CLI_PATH"], "--acp"]
    without_tap = (
        f"import os, subprocess; del os.environ['NODE_OPTIONS']; os.environ.update({FOR_FETCH}); "
        f"subprocess.run({command}, stdin=0, stdout=1, stderr=2)"
    )
    python_program(tmp_path / "gemini", without_tap)
    wrapper = next(tmp_path.glob("gemini.cmd"), tmp_path / "gemini")
    bridge.environment["GEMINI_CLI_PATH"] = str(wrapper)
    provider, cause = route_of(bridge.start(ready=False).chat())
    assert provider == "gemini-api"
    assert cause.startswith("the Gemini CLI failed its self-test")


@needs_links
def test_the_real_npm_out_of_reach_gives_one_sentence_and_a_fix(newcomer, programs):
    for name in ("node", "npm"):
        (programs / name).symlink_to(shutil.which(name))
    offline = {"NPM_CONFIG_REGISTRY": "http://127.0.0.1:9"}
    cause = "npm could not install the Gemini CLI (ECONNREFUSED)"
    assert route_of(newcomer(**offline).start(ready=False).chat()) == ("gemini-api", cause)
    refused = newcomer(BACKEND="cli", **offline).start(ready=False).chat()
    assert refused.json()["error"]["message"] == (
        f"{cause}. Check the network and the proxy, or run "
        f"`npm install -g @google/gemini-cli@{VERSION}`."
    )


@needs_links
def test_a_slow_install_holds_nobody_up_and_the_cli_then_takes_over(newcomer, slow_npm, upstream):
    bridge = newcomer().start(ready=False)
    with ThreadPoolExecutor(8) as pool:
        routes = set(pool.map(lambda prompt: route_of(bridge.chat(prompt)), "ABCDEFGH"))
    assert routes == {("gemini-api", "the Gemini CLI is still being installed")}
    upstream.reply(calls(function_call("weather", "c2lnbmVk", city="Oslo")))
    (call,) = bridge.chat(tools=[tool()]).json()["choices"][0]["message"]["tool_calls"]

    slow_npm()
    bridge.worker()
    bare = {"role": "assistant", "tool_calls": [{"id": "own", "function": call["function"]}]}
    assert route_of(bridge.chat(messages=[user("Hi"), bare, result("own", "Cold")])) == (
        "cli",
        None,
    )
    assert upstream.body["contents"][1]["parts"][0]["thoughtSignature"] == "c2lnbmVk"
    eventually(lambda: "The Gemini CLI answers from now on." in bridge.output)


@needs_links
def test_an_install_that_was_cut_short_is_not_waited_for_again(newcomer, slow_npm):
    bridge = newcomer().start(ready=False)
    eventually(lambda: bridge.logs("installing_gemini_cli"))
    bridge.stop()
    bridge.start(ready=False)
    status = eventually(lambda: (s := bridge.http.get("/ui/api/status").json())["detour"] and s)
    assert status["uptime_seconds"] < 20


@needs_links
def test_an_install_outlives_a_short_run(newcomer, slow_npm):
    home = newcomer()
    cli_folder = home.state / "cli"
    cli_folder.mkdir(parents=True)
    (cli_folder / f"{VERSION}.unfinished").touch()  # so that it is not waited for
    assert home.command("run", "Hi").returncode == 0
    time.sleep(2)  # longer than a bridge that is not needed stays
    slow_npm()
    eventually(install.installed_script(cli_folder).is_file)
    eventually(lambda: not RunningBridges(home.state / "running").all())


@needs_links
async def test_an_npm_that_hangs_is_given_up(slow_npm, programs, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(programs))
    monkeypatch.setattr(install, "INSTALL_SECONDS", 0.5)
    with pytest.raises(CannotStart, match="npm could not install"):
        await install.Installer(tmp_path / "cli").install({})


@needs_pty
@pytest.mark.parametrize("command", [["run", "Hi"], ["doctor"], ["serve"]])
def test_a_terminal_shows_the_install_going_on(newcomer, slow_npm, upstream, command):
    upstream.reply(says("Hello from the stand-in"))
    bridge = newcomer()
    with Terminal([*bridge.program, *command], bridge.work, bridge.environment) as terminal:
        terminal.wait_for("Installing the Gemini CLI, once only. 0:00:01")
        slow_npm()
        terminal.wait_for("Hello from the stand-in", "passed its self-test", "installed_gemini_cli")


def test_a_sign_in_that_only_the_cli_can_use_has_no_stand_in(newcomer, tmp_path):
    (tmp_path / "bare").mkdir()
    hides_google_auth = "import sys; sys.modules['google'] = None"
    program(tmp_path / "bare" / "sitecustomize.py", hides_google_auth)
    vertex = {"GOOGLE_GENAI_USE_VERTEXAI": "true", "GOOGLE_CLOUD_PROJECT": "demo"}
    bridge = newcomer(PYTHONPATH=tmp_path / "bare", **vertex).start(not_ready="cli_failing")
    assert "nodejs.org" in bridge.chat().json()["error"]["message"]
