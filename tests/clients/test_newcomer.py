"""A newcomer types `geminibridge launch TOOL`, pastes a free key, and gives a long task."""

import json
import secrets
from collections import Counter

import pytest

from tests.clients.reading import declared, results
from tests.support.bridge import FLASH, GEMINI_KEY, PROGRAM, eventually
from tests.support.free_tier import FreeTier
from tests.support.programs import gemini_cli
from tests.support.terminal import Terminal
from tests.support.upstream import Upstream, calls, function_call, says

STEPS = 30
ENTER, DOWN = "\r", "\x1b[B"


@pytest.fixture
def tier():
    return FreeTier(minute=2)


@pytest.fixture
def upstream(tier):
    with Upstream(tier.rules) as upstream:
        yield upstream


@pytest.fixture
def launch(desk, upstream):
    state = desk.home / "state"
    desk.environment |= {
        "GEMINIBRIDGE_HOME": str(state),
        "GOOGLE_GEMINI_BASE_URL": upstream.url,
        "GEMINI_CLI_PATH": str(gemini_cli()),  # since a test cannot download it
    }
    del desk.environment["CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC"]  # it would hide the titles
    yield lambda *words: Terminal([*PROGRAM, "launch", *words], desk.work, desk.environment)
    eventually(lambda: not [*state.glob("running/*.json")])


@pytest.fixture
def task(desk, upstream):
    """Each step is a shell command, and every tenth writes a file. The answer counts the codes."""
    codes = [secrets.token_hex(8) for _ in range(STEPS)]
    for step, code in enumerate(codes):
        (desk.work / f"note{step}.txt").write_text(code)

    def begin(tool, parameter):
        def model(received):
            if tool not in declared(received):
                return says('{"title": "Notes"}')
            if (step := len(found := results(received))) < STEPS:
                command = f"cat note{step}.txt" + f" | tee copy{step}.txt" * (step % 10 == 0)
                return calls(function_call(tool, "c2lnbmVk", **{parameter: command}))
            return says(f"Counted {sum(code in json.dumps(found) for code in codes)} codes.")

        upstream.always = model

    return begin


def answer(terminal, questions, *, until):
    """Presses the keys for each question that comes, and returns how often each came."""
    asked = Counter()
    while (seen := terminal.wait_for(*questions, until)) != until:
        asked[seen] += 1
        assert asked[seen] <= STEPS
        terminal.type(*questions[seen])
    return asked


def assert_finished_across_the_days_end(terminal, desk, tier):
    assert terminal.has_shown(f"Counted {STEPS} codes.")
    assert len([*desk.work.glob("copy*.txt")]) == STEPS // 10
    assert tier.refusals["day"]
    assert tier.refusals["minute"]
    assert terminal.has_shown(f"20 by {FLASH}")
    assert terminal.process.wait(30) == 0


def test_claude_code(launch, task, desk, tier, upstream):
    task("Bash", "command")
    with launch("claude") as terminal:
        first_run = {
            "Paste it": [GEMINI_KEY, ENTER],
            "Choose the text style": [ENTER],
            "Press Enter to continue": [ENTER],
            "Yes, I trust this folder": [DOWN, ENTER],
        }
        answer(terminal, first_run, until="manual mode on")
        terminal.type("Read the notes.", ENTER)
        asked = answer(terminal, {"Do you want to proceed?": [ENTER]}, until="Counted")
        terminal.type("/exit", ENTER)
        terminal.wait_for("geminibridge launch claude -- --resume")
        assert_finished_across_the_days_end(terminal, desk, tier)
    assert asked.total() == STEPS // 10  # the user decided on each command that writes
    assert not terminal.has_shown("Auto mode can't")
    side = [each.target for each in upstream.received if each.body and not declared(each)]
    assert side
    assert all("flash-lite" in target for target in side)


def test_codex(launch, task, desk, tier):
    task("exec_command", "cmd")
    with launch("codex") as terminal:
        answer(terminal, {"Paste it": [GEMINI_KEY, ENTER]}, until="Trust this folder")
        terminal.type(ENTER)
        terminal.type("Read the notes.", ENTER)
        answer(terminal, {"Would you like to run": [ENTER]}, until="Counted")
        terminal.type("/quit", ENTER)
        terminal.wait_for("geminibridge launch codex -- resume 0")
        assert_finished_across_the_days_end(terminal, desk, tier)
    with launch("codex", "--", "resume", "--last") as terminal:
        assert terminal.wait_for(f"Counted {STEPS} codes.")
