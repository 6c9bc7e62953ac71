"""Real agents finish a long task on a free key. Each test prints the refusals that it drew."""

import json
import secrets

import pytest

from tests.clients.reading import declared, results
from tests.clients.test_agents import CODEX_OFFLINE
from tests.standin.replies import vector_for
from tests.support.free_tier import FreeTier
from tests.support.upstream import Upstream, calls, function_call, says

STEPS = 8
TASK = "'Read the eight notes, and tell me their codes.'"


@pytest.fixture
def tier(request, capsys):
    tier = FreeTier(minute=6, spell=6, spells_after=(2,))
    yield tier
    with capsys.disabled():
        print(f"\n{request.node.name} drew {dict(tier.refusals)}")


@pytest.fixture
def upstream(tier):
    with Upstream(tier.rules) as upstream:
        yield upstream


@pytest.fixture
def bridge(direct_bridge):
    bridge = direct_bridge()
    yield bridge
    assert not bridge.logs("bug")


@pytest.fixture
def long_errand(desk, upstream, tier):
    """The model reads one note at each step, and ends with the codes that came back."""
    codes = {desk.work / f"note{step}.txt": secrets.token_hex(8) for step in range(STEPS)}
    for note, code in codes.items():
        note.write_text(f"The code is {code}.\n")

    def begin(tool, arguments_for):
        def model(received):
            if tool not in declared(received):  # the agent's side calls, for a title
                return says("Notes")
            found = results(received)
            if len(found) < STEPS:
                note = list(codes)[len(found)]
                return calls(function_call(tool, "c2lnbmVk", **arguments_for(str(note))))
            return says(" ".join(code for code in codes.values() if code in json.dumps(found)))

        upstream.always = model
        return " ".join(codes.values())

    return begin


def failures_passed_on(bridge):
    """Codex and Claude Code retry by themselves, which could hide a bridge that does not wait."""
    return [line["error"] for line in bridge.logs() if line.get("model") and line.get("error")]


def test_codex_on_a_free_key(desk, settings_for, long_errand, tier, bridge):
    desk.save(".codex/config.toml", settings_for("codex"))
    answer = long_errand("exec_command", lambda note: {"cmd": f"cat {note}"})
    assert answer in desk.run(f"codex exec {CODEX_OFFLINE} {TASK}")
    assert set(tier.refusals) == {"minute", "503"}
    assert not failures_passed_on(bridge)


def test_codex_with_live_search_on_a_free_key(desk, settings_for, long_errand, tier, bridge):
    desk.save(".codex/config.toml", settings_for("codex"))
    answer = long_errand("exec_command", lambda note: {"cmd": f"cat {note}"})
    options = f"{CODEX_OFFLINE} -c web_search=live"
    assert answer in desk.run(f"codex exec {options} {TASK}")
    assert set(tier.refusals) == {"search", "minute", "503"}
    assert tier.refusals["search"] == 1
    assert not failures_passed_on(bridge)


def test_claude_code_on_a_free_key(desk, settings_for, long_errand, tier, bridge):
    answer = long_errand("Read", lambda note: {"file_path": note})
    assert answer in desk.run(f"{settings_for('claude-code')}claude -p {TASK}")
    assert set(tier.refusals) == {"minute", "503"}
    assert not failures_passed_on(bridge)


def test_crush_on_a_free_key(desk, settings_for, long_errand, tier):
    desk.save(".config/crush/crush.json", settings_for("crush"))
    answer = long_errand("view", lambda note: {"file_path": note})
    desk.run(f"crush run --quiet {TASK}")
    turns = desk.turns_saved_by_crush()
    assert len(turns) == STEPS + 1
    assert answer in str(turns)
    assert set(tier.refusals) == {"minute", "503"}


def test_an_upload_of_500_texts_on_a_free_key(desk, settings_for, tier):
    source = """
texts = [f"Text {number}" for number in range(500)]
for vector in embeddings.embed_documents(texts):
    print(vector[:4])
"""
    printed = desk.python(settings_for("langchain") + source)
    assert printed == [str(vector_for(f"Text {number}", 4)) for number in range(500)]
    assert set(tier.refusals) == {"minute", "503"}
