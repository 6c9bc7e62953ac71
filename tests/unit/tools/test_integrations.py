"""The data that describes each tool, filled in."""

import json
import shlex
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from geminibridge import tools
from geminibridge.config.setup import Setup
from geminibridge.core.events import Usage
from geminibridge.server.conversation_ids import conversation_id_in
from geminibridge.state.client import Client
from geminibridge.tools.prices import Prices
from geminibridge.wiring.router import build_router

VALUES = tools.TemplateVars("http://127.0.0.1:9", "gb-secret", "local/a:b", 32_000, 4_000)
LAUNCHABLE = {name: tool for name, tool in tools.load().items() if tool.program}


@pytest.mark.parametrize("name", LAUNCHABLE)
def test_a_launch_has_the_secret_but_not_in_an_argument(name):
    plan = LAUNCHABLE[name].plan_launch(VALUES, Path("folder"))
    assert VALUES.secret not in str(plan.arguments)
    assert all(value in str(plan) for value in (VALUES.secret, VALUES.url, VALUES.model))
    if name != "gemini-cli":  # it has no setting for the context's size
        assert ("28000" if name == "copilot-cli" else "32000") in str(plan)


def test_values_are_escaped_and_are_not_filled_in_again():
    template_vars = tools.TemplateVars("url", 'a"b\\c<URL>', "model")
    text = LAUNCHABLE["crush"].plan_launch(template_vars, Path()).files["crush.json"]
    assert json.loads(text)["providers"]["geminibridge"]["api_key"] == template_vars.secret


def test_a_kept_file_holds_no_secret(tmp_path):
    for tool in LAUNCHABLE.values():
        tool.write_own_files(replace(VALUES, state=tmp_path))
    texts = [path.read_text() for path in tmp_path.rglob("*.json")]
    assert texts
    assert VALUES.secret not in str(texts)


def test_codexs_own_options_move_to_before_the_launchs():
    theirs = ["exec", "-c", "a=1", "--config=b=2", "-cc=3", "-C", "folder", "--", "-c"]
    assert LAUNCHABLE["codex"].launch.merge_arguments(["ours"], theirs) == [
        *("-c", "a=1", "--config=b=2", "-cc=3", "ours"),
        *("exec", "-C", "folder", "--", "-c"),
    ]


def test_a_program_that_codexs_option_names_is_not_read():
    launch = LAUNCHABLE["codex"].launch
    assert not launch.find_refused(["-c", f"mcp_servers.a.command={sys.executable}"])


def test_the_gemini_cli_gets_the_trusted_folders_of_the_users_own_home(monkeypatch):
    monkeypatch.setenv("GEMINI_CLI_HOME", "elsewhere")
    variables = LAUNCHABLE["gemini-cli"].plan_launch(VALUES, Path()).variables
    assert Path(variables["GEMINI_CLI_TRUSTED_FOLDERS_PATH"]).parts[0] == "elsewhere"


def test_codexs_snippet_takes_in_no_key_below_it():
    users_file = 'sandbox_mode = "read-only"\n[model_providers.theirs]\nname = "Theirs"\n'
    merged = tomllib.loads(LAUNCHABLE["codex"].render_settings(VALUES) + users_file)
    assert merged["sandbox_mode"] == "read-only"
    assert set(merged["model_providers"]) == {"geminibridge", "theirs"}


@pytest.mark.parametrize(
    ("typed", "to_connect", "to_launch"),
    [
        ("Claude", "claude-code", "claude-code"),
        ("copilot", "copilot", "copilot-cli"),
        ("continue", "continue", "continue-cli"),
        ("cline", "cline", "cline-cli"),
    ],
)
def test_a_released_name_keeps_its_meaning(typed, to_connect, to_launch):
    assert tools.find(typed).name == to_connect
    assert tools.find_to_launch(typed).name == to_launch


@pytest.mark.parametrize("name", sorted(LAUNCHABLE.keys() - {"cline-cli"}))  # it has no such flag
def test_connect_gives_every_limit_and_price_that_a_launch_gives(name, tmp_path):
    values = replace(
        VALUES,
        state=tmp_path,
        light_model="the-light-one",
        prices=lambda: Prices(1.11, 2.22, 3.33),
        light_prices=lambda: Prices(4.44, 5.55, 6.66),
        timeout=7777,
    )
    marks = ["32000", "28000", "4000", "the-light-one", "7777"]
    marks += [f"{digit}.{digit}{digit}" for digit in range(1, 7)]
    tool = LAUNCHABLE[name]
    launched = tool.plan_launch(values, Path("folder"))
    tool.write_own_files(values)
    files = {path.name: path.read_text() for path in tmp_path.rglob("*.json")}
    settings = tool.render_settings(values)
    connected = settings + "".join(text for name, text in files.items() if name in settings)
    assert [mark for mark in marks if mark in str(launched) and mark not in connected] == []
    for file_name in tool.files:
        assert files[file_name] == launched.files[file_name]
        assert file_name in settings


def test_a_tool_is_told_the_prices_of_its_clients_tier():
    setup = Setup.load()
    router = build_router(setup)
    price = router.default_route().first.facts.cost(Usage(input=1000)) * 1000
    for tier, share in (("standard", 1), ("flex", 0.5)):
        values = replace(VALUES, model="gemini")
        values = values.completed(Client(name="a", tier=tier), setup.settings, router)
        provider = json.loads(LAUNCHABLE["opencode"].render_settings(values))["provider"]
        assert provider["geminibridge"]["models"]["gemini"]["cost"]["input"] == pytest.approx(
            share * price
        )
        assert provider["geminibridge"]["options"]["timeout"] == 80 * 60_000


def test_claude_code_gets_a_status_line_unless_the_user_has_one():
    def settings_given(*typed):
        return (
            LAUNCHABLE["claude-code"]
            .plan_launch(VALUES, Path(), typed)
            .arguments.count("--settings")
        )

    assert settings_given() == 1
    assert settings_given("--settings", "theirs.json") == 1
    Path(".claude").mkdir()
    Path(".claude/settings.json").write_text('{"statusLine": {"command": "date"}}')
    assert settings_given() == 0


@pytest.mark.parametrize(
    ("name", "typed", "resumes"),
    [
        ("claude-code", "", "--resume ID"),
        (
            "claude-code",
            "--dangerously-skip-permissions Go",
            "--dangerously-skip-permissions --resume ID",
        ),
        ("claude-code", "'Go on' --permission-mode plan -c", "--permission-mode plan --resume ID"),
        ("claude-code", "-p '- one' --resume OLD --add-dir a b", "-p --add-dir a b --resume ID"),
        ("claude-code", "--allowed-tools=Read Go -- --more", "--allowed-tools=Read --resume ID"),
        ("codex", "-s read-only --search Go", "-s read-only --search resume ID"),
        ("codex", "exec -ca=1 Go --json -i a.png b.png", "exec -ca=1 --json resume ID"),
        ("codex", "exec -c a=1 resume --last Go", "exec -c a=1 resume ID"),
        ("opencode", "run --agent plan -s OLD Go on", "run --agent plan --session ID"),
        ("claude-code", "-pc Go -w", "-p --resume ID"),
        ("qwen-code", "--exclude-tools edit write -p Go", "--exclude-tools edit write --continue"),
        ("gemini-cli", "-y -p Go --resume 3", "-y --resume latest"),
        ("aider", "--no-git a.py -m Go b.py", "--no-git a.py b.py --restore-chat-history"),
    ],
)
def test_the_line_that_resumes_keeps_the_flags_and_not_the_prompt(name, typed, resumes):
    assert LAUNCHABLE[name].resume.arguments(shlex.split(typed), "ID") == shlex.split(resumes)


def test_a_conversation_that_was_not_saved_is_not_offered():
    assert LAUNCHABLE["codex"].resume.can_resume(["exec", "Go"])
    assert not LAUNCHABLE["codex"].resume.can_resume(["exec", "--ephemeral", "Go"])


def test_connecting_for_another_model_leaves_the_first_settings_whole(tmp_path):
    codex, first = LAUNCHABLE["codex"], replace(VALUES, state=tmp_path)
    codex.write_own_files(first)
    codex.write_own_files(replace(first, model="another"))
    catalog = Path(tomllib.loads(codex.render_settings(first))["model_catalog_json"])
    assert json.loads(catalog.read_text())["models"][0]["slug"] == VALUES.model


def test_only_a_plain_id_of_the_main_conversation_is_taken():
    assert conversation_id_in({"x-session-id": "ses_1"}) == "ses_1"
    assert conversation_id_in({"x-session-id": "ses_2", "x-parent-session-id": "ses_1"}) is None
    title = {"session-id": "t", "x-codex-turn-metadata": '{"thread_source":"thread_title"}'}
    assert conversation_id_in(title) is None
    assert conversation_id_in({"session-id": "--dangerously-bypass"}) is None
