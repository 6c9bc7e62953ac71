"""Editing `.env`, and what a command does with a value that it cannot use."""

from pathlib import Path

import pytest
from typer.testing import CliRunner

from geminibridge.commands.cli import app
from geminibridge.config.env_editing import edited
from geminibridge.config.live_settings import LiveSettings
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError


def run(*arguments, stdin=None):
    result = CliRunner().invoke(app, arguments, input=stdin)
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
    assert edited(before, "PORT", value) == after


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
    assert run("config", "get", "QUEUE_TIMEOUT").startswith(
        "7\nFrom the environment, which outranks"
    )
    shown = run("config", "list") + run("config", "get", "GEMINI_API_KEY")
    assert ("(a secret)" in shown, "my-own-key" in shown, "password" in shown) == (
        True,
        False,
        False,
    )
    run("config", "unset", "GEMINI_API_KEY")
    assert Setup.load().environment.get("GEMINI_API_KEY") is None


def test_another_programs_values_stop_serve_alone(monkeypatch):
    monkeypatch.setenv("HOST", "my-laptop")
    Path(".env").write_text(
        "LOG_LEVEL=trace\nBACKEND=redis\nHOST=0.0.0.0\nPORT='\nOLLAMA_URL=http://localhost:11434\n"
    )
    with pytest.raises(SetupError):
        Setup.load()
    assert run("token").startswith(f"{Setup.load(strict=False).state.token.current()}\n")


def test_without_consent_a_folders_cap_can_only_fall():
    file = Path(".env")
    file.write_text("DAILY_BUDGET_USD=5")
    live = LiveSettings(Setup.load(ask=lambda _: True))
    for typed, in_force in [("50", 5), ("2.5", 2.5)]:
        file.write_text(f"DAILY_BUDGET_USD={typed}")
        live.read_again()
        assert live.current.daily_budget_usd == in_force
        assert ("consent" in str(live.warnings)) == (typed == "50")


@pytest.mark.parametrize("line", ["DAILY_BUDGT_USD=10", "DAILY BUDGET USD=10"])
def test_a_typo_does_not_lift_a_running_cap(line):
    Path(".env").write_text("DAILY_BUDGET_USD=5")
    live = LiveSettings(Setup.load())
    Path(".env").write_text(line)
    live.read_again()
    assert (live.current.daily_budget_usd, "last good value" in live.warnings[0]) == (5, True)
