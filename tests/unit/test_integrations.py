"""The data that describes each tool, filled in."""

import json
import tomllib
from pathlib import Path

import pytest

from geminibridge import clients

BLANKS = clients.Blanks("http://127.0.0.1:9", "gb-secret", "local/a:b", 32_000, 4_000)
LAUNCHABLE = {name: tool for name, tool in clients.load().items() if tool.program}


@pytest.mark.parametrize("name", LAUNCHABLE)
def test_a_launch_has_the_secret_but_not_in_an_argument(name):
    prepared = LAUNCHABLE[name].prepared(BLANKS, Path("folder"))
    assert BLANKS.secret not in str(prepared.arguments)
    assert all(value in str(prepared) for value in (BLANKS.secret, BLANKS.url, BLANKS.model))
    if name != "gemini-cli":  # it has no setting for the context's size
        assert ("28000" if name == "copilot-cli" else "32000") in str(prepared)


def test_values_are_escaped_and_are_not_filled_in_again():
    blanks = clients.Blanks("url", 'a"b\\c<URL>', "model")
    text = LAUNCHABLE["claude-code"].prepared(blanks, Path()).files["settings.json"]
    assert json.loads(text)["env"]["ANTHROPIC_AUTH_TOKEN"] == blanks.secret


def test_codexs_snippet_takes_in_no_key_below_it():
    own = 'sandbox_mode = "read-only"\n[model_providers.theirs]\nname = "Theirs"\n'
    merged = tomllib.loads(LAUNCHABLE["codex"].filled(BLANKS) + own)
    assert merged["sandbox_mode"] == "read-only"
    assert set(merged["model_providers"]) == {"geminibridge", "theirs"}


@pytest.mark.parametrize(
    ("typed", "to_connect", "to_launch"),
    [
        ("Claude", "claude-code", "claude-code"),
        ("copilot", "copilot", "copilot-cli"),
        ("continue", "continue", "continue-cli"),
        ("cline", "cline", "cline"),
    ],
)
def test_a_released_name_keeps_its_meaning(typed, to_connect, to_launch):
    assert clients.find(typed).name == to_connect
    assert clients.find(typed, to_launch=True).name == to_launch
