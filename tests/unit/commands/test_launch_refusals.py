"""What `geminibridge launch` says before it starts anything, and after."""

import os
from pathlib import Path

import pytest
from typer.testing import CliRunner

from geminibridge.commands.cli import application
from geminibridge.commands.launch_summary import LaunchOutcome, closing_line
from geminibridge.core.errors import SetupError
from geminibridge.engine.ledger import Totals
from geminibridge.state.launch_record import LaunchRecord
from tests.support.programs import python_program

EXTENSION = ".exe" if os.name == "nt" else ""


@pytest.fixture(autouse=True)
def only_codex_is_installed(tmp_path, monkeypatch):
    python_program(tmp_path / "codex", "")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("GEMINIBRIDGE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)


def launch(*arguments):
    return CliRunner().invoke(application(), ["launch", *arguments], catch_exceptions=False)


def test_the_list_marks_what_is_installed():
    lines = {line.split()[0]: line.strip() for line in launch().stdout.splitlines() if line}
    assert lines["codex"].endswith("  installed")
    assert lines["claude-code"].endswith("npm install -g @anthropic-ai/claude-code")


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ("claude", {}, "npm install -g @anthropic-ai/claude-code"),
        ("nothing", {}, "There is no tool 'nothing'"),
        ("zed", {}, "geminibridge connect zed"),
        ("-- nothing", {}, "There is no program 'nothing'"),
        ("codex exec", {}, "Put the rest after `--`"),
        ("codex --yolo", {}, "Put the rest after `--`"),
        ("codex -- exec --oss", {}, "with `--oss` in your arguments"),
        ("codex --model a;b", {}, "not a model name"),
        ("codex --max-usd lots", {}, "max_usd must be"),
        ("codex", {"HTTPS_PROXY": "socks5://a:1"}, "HTTPS_PROXY"),
        ("codex", {"BACKEND": "acp"}, "needs a model that can call tools"),
        ("codex", {"DAILY_BUDGET_USD": "five"}, "DAILY_BUDGET_USD"),
    ],
)
def test_a_refusal_names_its_cause_and_makes_no_secret(
    arguments, settings, words, tmp_path, monkeypatch
):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SetupError, match=words):
        launch(*arguments.split())
    assert not (tmp_path / "state" / "clients.json").exists()


@pytest.mark.parametrize(
    ("tool", "file", "text"),
    [
        ("gemini", ".gemini/settings.json", '{"security": {"auth": {"selectedType": "%s"}}}'),
        ("crush", "crush.json", '{"models": {"large": {"provider": "%s"}}}'),
    ],
)
def test_a_project_that_outranks_the_launch_stops_it(tmp_path, tool, file, text):
    python_program(tmp_path / tool, "")
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(text % "theirs")
    with pytest.raises(SetupError, match=f"theirs.* in .*{Path(file).name}"):
        launch(tool)
    (tmp_path / file).write_text(text % ("geminibridge" if tool == "crush" else "gemini-api-key"))
    with pytest.raises(SetupError, match="no Gemini key yet"):
        launch(tool)


def test_the_closing_line_says_what_it_does_not_know():
    totals = Totals(3, 1, input_tokens=400, cached_tokens=100, unpriced=2, charged_usd=0.5)
    record = LaunchRecord(
        models={"a": 1, "b": 1},
        fallbacks={"a is out for the day": 1},
        waited=35.2,
        masked={"x": "vendor key", "y": "vendor key", "z": "password"},
    )
    assert closing_line("codex", LaunchOutcome(totals, record, "A cap is spent.")) == (
        "codex: 3 requests (1 failed), about $0.50, and 2 with no known price. Answers: 1 by a, "
        "1 by b (a is out for the day). 25% of the input was cached. It waited 35 s for quota. "
        "Masked: 1 password, 2 vendor keys. Its last request failed: A cap is spent."
    )
    assert "the cost is not known" in closing_line("codex", LaunchOutcome(None, record))


@pytest.mark.parametrize("folder", [".", "state"])
@pytest.mark.parametrize("line", ["DAILY_BUGDET_USD=0.05", "DAILY_BUDGET_USD=five"])
def test_a_cap_that_cannot_hold_stops_a_launch(tmp_path, folder, line):
    (tmp_path / folder).mkdir(exist_ok=True)
    (tmp_path / folder / ".env").write_text(line)
    with pytest.raises(SetupError, match=r"DAILY_BUDGET_USD .*line 1"):
        launch("codex")


def test_a_routes_file_with_only_an_alias_does_not_stand_in_for_a_key(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/geminibridge.toml").write_text('[aliases.a]\nmodel = "gemini-3.8-flash"')
    with pytest.raises(SetupError, match="no Gemini key yet"):
        launch("codex")


@pytest.mark.parametrize(
    "line",
    [
        "goose run --provider anthropic",
        "crush run -m anthropic/claude",
        *("aider --weak haiku", "aider --sonnet", "aider --set-env A=b"),
        *("qwen --authType anthropic", "qwen --openaiBaseUrl=http://127.0.0.1:9"),
    ],
)
def test_a_flag_that_picks_another_vendor_stops_it(tmp_path, line):
    tool, *arguments = line.split()
    (tmp_path / f"{tool}{EXTENSION}").touch(mode=0o700)
    with pytest.raises(SetupError, match="in your arguments"):
        launch(tool, "--", *arguments)


def test_crush_is_stopped_by_a_file_in_a_folder_above(tmp_path, monkeypatch):
    (tmp_path / f"crush{EXTENSION}").touch(mode=0o700)
    (tmp_path / "crush.json").write_text('{"models": {"large": {"provider": "theirs"}}}')
    (tmp_path / "src").mkdir()
    monkeypatch.chdir(tmp_path / "src")
    with pytest.raises(SetupError, match="theirs"):
        launch("crush")
