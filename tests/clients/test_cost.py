"""Real agents keep Google's cache over a long run, and show what it really cost."""

import json
import re
import threading

import pytest

from geminibridge.detection.values import is_strong
from geminibridge.policy.masking.placeholders import PLACEHOLDER
from tests.clients.reading import declared, results
from tests.clients.test_agents import CODEX_OFFLINE
from tests.clients.test_launch import launch  # noqa: F401
from tests.clients.test_secrets import AGENTS
from tests.standin.implicit_cache import prompt_of, with_implicit_cache
from tests.support.bridge import FLASH, PROGRAM, eventually
from tests.support.terminal import Terminal
from tests.support.upstream import Hold, calls, function_call, says

STEPS = 30
RESUMES_AFTER = 10
STOPS_IN, IS_KILLED_IN = 15, 22
WEAK_PASSWORD = "hunter2"  # no search finds it again, outside its own line
TOKEN = "7f3a9c1e5b8d2f6a4c0e9b7d1a3f5c8e"
A_MILLION_EACH = {"promptTokenCount": 1_000_000, "candidatesTokenCount": 1_000_000}


@pytest.fixture
def bridge(new_bridge):
    bridge = new_bridge(SHUTDOWN_TIMEOUT=0.2).start()
    bridge.environment["PORT"] = str(bridge.port)
    yield bridge
    assert not bridge.logs("bug")


@pytest.mark.parametrize("name", AGENTS)
def test_every_request_extends_the_last(name, launch, desk, bridge, upstream):  # noqa: F811
    tools_of, arguments, own_files = AGENTS[name]
    tools = tools_of(desk.work)
    assert not is_strong(WEAK_PASSWORD)
    (desk.work / ".env").write_text(f"DB_PASSWORD={WEAK_PASSWORD}\nDEPLOY_TOKEN={TOKEN}\n")
    ways_to_end = {STOPS_IN: bridge.stop, IS_KILLED_IN: lambda: bridge.process.kill()}
    restarts, steps = [], []

    def restart(end):
        end()
        bridge.process.wait()
        bridge.stop()
        bridge.start()

    def model(received):
        if tools["read"]("")[0] not in declared(received):  # a side call, for a title
            return says("A title")
        steps.append(received)
        done = len(results(received))
        if end := ways_to_end.pop(done, None):
            restarts.append(threading.Timer(0.5, restart, [end]))
            restarts[-1].start()
            return says(Hold(), "Never sent")
        if done == STEPS or (done == RESUMES_AFTER and b"Go on now" not in received.raw):
            return says(f"Did {done} steps.")
        seen = " ".join(dict.fromkeys(PLACEHOLDER.findall(received.raw.decode())))
        tool, parameters = (
            tools["run"](f"echo {done} {seen} >> log.txt") if done else tools["read"](".env")
        )
        return calls(function_call(tool, **parameters))

    upstream.always = with_implicit_cache(model)
    printed = launch(f"{name} -- {arguments}", own_files)
    assert f"Did {RESUMES_AFTER} steps." in printed
    line = printed.split("To resume on Gemini: geminibridge launch")[1].strip()
    assert re.search(r"(resume|session) [\w-]{20,}$", line)
    printed = launch(f"{line} 'Go on now'", {})
    for thread in restarts:
        thread.join()

    assert f"Did {STEPS} steps." in printed
    assert len(restarts) == 2
    assert (desk.work / "log.txt").read_text().splitlines()[-1] == f"29 {WEAK_PASSWORD} {TOKEN}"
    prompts = [prompt_of(received) for received in steps]
    for number in range(1, len(prompts)):
        assert prompts[number].startswith(prompts[number - 1]), f"request {number}"
    assert prompts[-1].count("thoughtSignature") == STEPS + 1
    assert [text for text in ("skip_thought", WEAK_PASSWORD, TOKEN) if text in prompts[-1]] == []
    assert f"Answers: {STEPS - RESUMES_AFTER + 1} by {FLASH}" in printed
    assert int(re.search(r"(\d+)% of the input was cached", printed)[1]) > 90
    assert "does not extend" not in bridge.http.get("/ui/api/status").text


def our_figure(printed):
    return float(re.search(r"requests?, about \$([\d.]*\d)", printed)[1])


@pytest.mark.parametrize("tier", ["standard", "flex"])
def test_claude_codes_figure_is_ours(launch, upstream, tier):  # noqa: F811
    upstream.always = lambda _: says("Hello.", cachedContentTokenCount=400_000, **A_MILLION_EACH)
    printed = launch(f"claude --tier {tier} -- -p Hi --output-format json", {})
    theirs = float(re.search(r'"total_cost_usd":([\d.]+)', printed)[1])
    assert theirs == pytest.approx(our_figure(printed), abs=0.001)
    assert upstream.body.get("serviceTier", "standard") == tier


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ("opencode -- run --title T --format json Hi", r'"cost":([\d.]+)'),
        ("kilo -- run --title T --format json Hi", r'"cost":([\d.]+)'),
        ("pi -- --mode json -p Hi", r'"cost":\{[^}]*"total":([\d.]+)'),
    ],
)
def test_another_tools_figure_is_ours(launch, upstream, arguments, pattern):  # noqa: F811
    counts = {"promptTokenCount": 100_000, "cachedContentTokenCount": 40_000}
    upstream.always = lambda _: says("Hello.", candidatesTokenCount=10_000, **counts)
    printed = launch(arguments, {})
    assert float(re.findall(pattern, printed)[-1]) == pytest.approx(our_figure(printed), abs=0.001)


def test_claude_codes_status_line(launch, desk, upstream):  # noqa: F811
    trusted = {str(desk.work): {"hasTrustDialogAccepted": True}}
    desk.save(".claude.json", json.dumps({"hasCompletedOnboarding": True, "projects": trusted}))
    upstream.always = lambda received: says(
        "Hello.", promptTokenCount=100_000 if declared(received) else 0, candidatesTokenCount=0
    )
    command = [*PROGRAM, "launch", "claude", "--max-usd", "2"]
    with Terminal(command, desk.work, desk.environment) as terminal:
        terminal.wait_for("GeminiBridge | $0.00 this run | $0.00 of the $2.00 launch cap")
        terminal.type("Hi", "\r")
        terminal.wait_for(FLASH)
        assert terminal.has_shown("15")  # of $0.15: it redraws only the characters that changed


def test_codex_resumes_its_conversation_and_not_its_title(launch, desk, upstream):  # noqa: F811
    desk.save(".codex/config.toml", f'[projects."{desk.work}"]\ntrust_level = "trusted"\n')
    upstream.always = says("Hello there.")
    command = [*PROGRAM, "launch", "codex", "--", *CODEX_OFFLINE.split()]
    with Terminal([*command, "Hi"], desk.work, desk.environment) as terminal:
        terminal.wait_for("Hello there.")
        eventually(lambda: len(upstream.received) > 1)  # the title has a thread of its own
        terminal.type("", "/quit", "\r")
        terminal.wait_for("To resume on Gemini")
        [saved] = desk.home.glob(".codex/sessions/**/*.jsonl")
        terminal.wait_for(f"{CODEX_OFFLINE} resume {saved.stem[-36:]}")
