"""Editing `.env`, and what a command does with a value that it cannot use."""

import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from geminibridge.commands.cli import application
from geminibridge.config.env_editing import edit_setting
from geminibridge.config.live_settings import LiveSettings
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.settings import SETTING_NAMES


def run(*arguments, stdin=None):
    result = CliRunner().invoke(application(), arguments, input=stdin)
    return str(result.exception) if result.exception else result.output


@pytest.mark.parametrize(
    ("before", "value", "after"),
    [
        ("", "1", "PORT=1\n"),
        ("# mine\n\nA=b", "1", "# mine\n\nA=b\nPORT=1\n"),
        ("export port = '2'  # why\nA=b\n", "1", "export PORT=1  # why\nA=b\n"),
        ("PORT=2 # old\nA=b\nPORT=3\n# PORT=4\n", "1", "# old\nA=b\nPORT=1\n# PORT=4\n"),
        ("A=b\nPORT=2\nPORT\n", None, "A=b\n"),
        ("", "a #b", 'PORT="a #b"\n'),
    ],
)
def test_an_edit_keeps_the_rest_of_the_file(before, value, after):
    assert edit_setting(before, "PORT", value) == after


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("DAILY_BUDGET_USD", "-1"), "DAILY_BUDGET_USD must"),
        (("DAILY_LIMIT_USD", "1"), "Did you mean DAILY_BUDGET_USD?"),
        (("FALLBACK_MODELS=nothing",), "must list Gemini ids"),
        (("BACKEND", "redis"), "must be one of"),
        (("HOST", "0.0.0.0"), "ALLOW_REMOTE"),
        (("HTTPS_PROXY", "socks5://a"), "http://"),
        (("LOG_DIR", "a\nPORT=1"), "cannot hold"),
        (("GEMINI_API_KEY", "secret"), "command line gets saved"),
    ],
)
def test_a_bad_value_is_not_stored(arguments, words):
    assert words in run("config", "set", *arguments)
    assert not (Setup.load().state.home / ".env").exists()


def test_it_shows_sources_and_never_a_secret(monkeypatch):
    run("config", "set", "GEMINI_API_KEY", stdin="my-own-key\n")
    run("config", "set", "HTTPS_PROXY", "me:password@proxy:1")
    monkeypatch.setenv("QUEUE_TIMEOUT", "7")
    assert "set in the environment" in run("config", "set", "queue-timeout", "9")
    assert re.match(
        r"7\n.*\nFrom the environment, which outranks", run("config", "get", "QUEUE_TIMEOUT")
    )
    shown = run("config", "list") + run("config", "get", "GEMINI_API_KEY")
    assert ("(a secret)" in shown, "my-own-key" in shown, "password" in shown) == (
        True,
        False,
        False,
    )
    run("config", "unset", "GEMINI_API_KEY")
    assert Setup.load().settings.gemini_api_key is None


def test_another_programs_values_stop_serve_alone(monkeypatch, trusted):
    monkeypatch.setenv("HOST", "my-laptop")
    Path(".env").write_text(
        "LOG_LEVEL=trace\nBACKEND=redis\nHOST=0.0.0.0\nPORT='\nOLLAMA_URL=http://localhost:11434\n"
    )
    with pytest.raises(SetupError):
        Setup.load()
    assert run("token").startswith(f"{Setup.load(strict=False).state.token.current()}\n")


@pytest.mark.parametrize("line", ["DAILY_BUDGT_USD=10", "DAILY BUDGET USD=10", "A=1\nB=\0\n"])
async def test_a_typo_does_not_lift_a_running_cap(line, trusted):
    Path(".env").write_text("DAILY_BUDGET_USD=5")
    live = LiveSettings(setup := Setup.load())
    Path(".env").write_text(line)
    await live.reload()
    assert (setup.settings.daily_budget_usd, "last good" in live.warnings[0]) == (5, True)


@pytest.mark.parametrize(
    ("name", "stdin", "status"),
    [("DAILY_BUDGET_USD", "1", 1), ("GEMINI_API_KEY", "k", 1), ("QUEUE_TIMEOUT", "1", 0)],
)
def test_a_cap_or_a_key_that_is_outranked_is_a_failure(monkeypatch, name, stdin, status):
    assert CliRunner().invoke(application(), ["config", "set", name], input=stdin).exit_code == 0
    monkeypatch.setenv(name, "9")
    result = CliRunner().invoke(application(), ["config", "set", name], input=stdin)
    assert (result.exit_code, f"But {name} is set in the environment" in result.output) == (
        status,
        True,
    )


def test_a_model_that_no_catalog_has_is_questioned():
    assert "Did you mean gemini-3.8-flash?" in run(
        "config", "set", "FLASH_MODEL", "gemini-3.8-flsh"
    )
    for known in ("gemini-3.8-flash", "gemini-3.6-flash"):
        assert "no list" not in run("config", "set", "FLASH_MODEL", known)
    assert "no list" in run("config", "set", "FALLBACK_MODELS", "gemini,gemini-3.5-flsh-lite")


OTHER_VALUES = {
    "HOST": "::1",
    "BACKEND": "vertex",
    "LOG_LEVEL": "ERROR",
    "OLLAMA_URL": "http://127.0.0.1:9",
    "ALLOWED_ORIGINS": "https://a.example",
    "GEMINI_SAFETY_THRESHOLD": "OFF",
    **dict.fromkeys(("BEARER_TOKEN", "URL_KEY"), "a1b2c3d4" * 5),
    **dict.fromkeys(("WEB_SEARCH", "DISCOVER_MODELS", "MASK_SECRETS", "NOTIFY_DESKTOP"), "0"),
}


@pytest.mark.parametrize("name", sorted({*SETTING_NAMES} - {"GEMINIBRIDGE_HOME", "TLS_KEY_FILE"}))
async def test_every_setting_applies_at_once_or_is_said_to_need_a_restart(name, monkeypatch):
    monkeypatch.delenv(name, raising=False)
    live = LiveSettings(setup := Setup.load())
    before = getattr(setup.settings, name.lower())
    value = OTHER_VALUES.get(name, "gemini-9" if "MODEL" in name else "1")
    (setup.state.home / ".env").write_text(f"{name}={value}")
    await live.reload()
    has_changed = getattr(setup.settings, name.lower()) != before
    assert live.warnings == (
        [] if has_changed else [f"{name} has changed. Restart the bridge to apply it."]
    )


def test_a_tools_program_and_its_client_are_one():
    assert run("client", "add", "claude", "--daily-usd", "0.01").startswith("gb-")
    assert "already" in run("client", "add", "claude-code")
    run("connect", "claude-code")
    run("client", "set", "claude-code", "--monthly-usd", "2")
    [client] = Setup.load().state.clients.all()
    assert (client.daily_usd, client.monthly_usd, len(client.secrets)) == (0.01, 2, 2)
    assert "has been made" in run("client", "set", "codex", "--daily-usd", "1")
    assert run("client", "set", "codex", "--daily-usd", "2") == ""


def test_connect_says_when_nothing_listens():
    assert "No bridge runs at http://127.0.0.1:11434 yet. Start one" in run("connect", "openai")
