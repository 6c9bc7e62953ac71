"""Each agent finishes a task that needs a tool round trip, through the real CLI."""

import re

from tests.clients.reading import declared, results, said
from tests.standin.replies import grounded
from tests.support.upstream import calls, function_call, says

TASK = "'What is the code in note.txt?'"
CODEX_OFFLINE = "-c analytics.enabled=false -c check_for_update_on_startup=false"


def test_opencode(desk, settings_for, errand):
    desk.save(".config/opencode/geminibridge.json", settings_for("opencode"))
    desk.environment["OPENCODE_CONFIG"] = str(desk.home / ".config/opencode/geminibridge.json")
    answer = errand("read", filePath=str(desk.work / "note.txt"))
    assert answer in desk.run(f"opencode run {TASK}")


def test_kilo(desk, settings_for, errand):
    desk.save(".config/kilo/geminibridge.json", settings_for("kilo"))
    desk.environment["KILO_CONFIG"] = str(desk.home / ".config/kilo/geminibridge.json")
    answer = errand("read", filePath=str(desk.work / "note.txt"))
    assert answer in desk.run(f"kilo run {TASK}")


def test_pi(desk, settings_for, errand):
    desk.save(".pi/agent/extensions/geminibridge.js", settings_for("pi"))
    answer = errand("read", path="note.txt")
    assert answer in desk.run(f"pi --provider geminibridge --model gemini -p {TASK}")


def test_codex(desk, settings_for, errand):
    desk.save(".codex/config.toml", settings_for("codex"))
    answer = errand("exec_command", cmd="cat note.txt")
    assert answer in desk.run(f"codex exec {CODEX_OFFLINE} {TASK}")


def test_claude_code(desk, settings_for, errand, upstream):
    answer = errand("Read", file_path=str(desk.work / "note.txt"))
    assert answer in desk.run(f"{settings_for('claude-code')}claude -p {TASK}")
    assert not any(b"x-anthropic-billing-header" in each.raw for each in upstream.received)


def test_claude_codes_own_search(desk, settings_for, upstream):
    def answer(received):
        if {"googleSearch": {}} in received.body.get("tools", []):
            return says(
                "It is cold.", grounded("It is cold.", "cold", "https://example.com/x", "X")
            )
        if b"functionResponse" in received.raw:
            return says("Done.")
        return calls(function_call("WebSearch", query="weather in Oslo"))

    upstream.always = answer
    assert "Done." in desk.run(
        f"{settings_for('claude-code')}claude -p Hi --allowedTools WebSearch"
    )
    result = str(upstream.body["contents"][-1])
    assert "https://example.com/x" in result
    assert "It is cold." in result


def test_continue(desk, settings_for, errand):
    desk.save(".continue/config.yaml", settings_for("continue"))
    answer = errand("Read", filepath="note.txt")
    assert answer in desk.run(f"cn -p {TASK}")


def test_llm(desk, settings_for, errand, upstream):
    desk.save(".config/io.datasette.llm/extra-openai-models.yaml", settings_for("llm"))
    answer = errand("read_note")
    tool = 'def read_note(): return open("note.txt").read()'
    assert answer in desk.run(f"llm -m gemini --functions '{tool}' {TASK}")
    desk.run("llm --continue 'Sure?'")
    assert said(upstream.last)[-2:] == [answer, "Sure?"]


def with_openais_models(settings):
    return re.sub(r"model_catalog_json = .*\n", "", settings)


def test_codex_with_tools_in_an_item(desk, settings_for, upstream):
    """Under this name Codex has one tool, which runs a script that calls the others."""

    def model(received):
        if found := results(received):
            return says(f"Got {found}")
        (tool,) = [name for name in declared(received) if name.split("__")[-1] == "exec"]
        return calls(function_call(tool, input="text(6 * 7070)"))

    upstream.always = model
    desk.save(".codex/config.toml", with_openais_models(settings_for("codex")))
    assert "42420" in desk.run(f"codex exec {CODEX_OFFLINE} -m gpt-5.6-sol Hi")


def test_codex_searches_its_tools(desk, settings_for, upstream):
    upstream.always = lambda received: (
        says("Done.")
        if results(received)
        else calls(function_call("tool_search", query="spawn agent"))
    )
    desk.save(".codex/config.toml", with_openais_models(settings_for("codex")))
    assert "Done." in desk.run(f"codex exec {CODEX_OFFLINE} -m gpt-5.5 Hi")
    added = set(declared(upstream.last)) - set(declared(upstream.received[-2]))
    assert any("spawn_agent" in name for name in added)
