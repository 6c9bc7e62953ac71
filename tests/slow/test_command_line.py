"""Help, completion, colour, and the commands that report: `models`, `status`, `service status`."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import typer

from geminibridge.commands.cli import application
from geminibridge.state.client_tokens import ClientTokens
from tests.support.bridge import FLASH, OLDER_FLASH, answer_of
from tests.support.systems import needs_pty
from tests.support.terminal import Terminal
from tests.support.upstream import over_quota

# What is typed before Tab, and what the line then holds.
COMPLETIONS = [
    ("laun", "launch"),
    ("launch openc", "launch opencode"),
    ("connect antigr", "connect antigravity-cli"),
    ("client set nigh", "client set nightly-job"),
    ("usage --client nigh", "usage --client nightly-job"),
    ("run --model gemini-hel", "run --model gemini-helium"),
    ("config set DAILY_B", "config set DAILY_BUDGET_USD"),
    ("service stat", "service status"),
    ("status --js", "status --json"),
]
SHELLS = {
    "bash": (["--norc"], ""),
    "zsh": (["-f"], "autoload -Uz compinit; compinit -u; "),
}


def test_help_groups_every_command_and_gives_no_switch_a_type(new_bridge):
    bridge = new_bridge()
    shown = bridge.command("--help").stdout
    for name in typer.main.get_command(application()).commands:
        assert f"\n  {name} " in shown
    for words in ("Use a model:", "--version", 'geminibridge run "Why'):
        assert words in shown
    for command in (["--help"], ["client", "set", "--help"], ["run", "-h"]):
        text = bridge.command(*command).stdout
        assert "Options:" in text
        assert "<bool>" not in text


@needs_pty
@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes(new_bridge, shell):
    if not shutil.which(shell):
        pytest.skip(f"install {shell}")
    bridge = new_bridge()
    ClientTokens(bridge.own("clients.json")).add("nightly-job")
    environment = bridge.environment | {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    flags, preparation = SHELLS[shell]
    with Terminal([shutil.which(shell), *flags], bridge.work, environment) as terminal:
        terminal.type(f'{preparation}eval "$(geminibridge completion {shell})"; echo $((6*7))\n')
        terminal.wait_for("42")
        for typed, expected in COMPLETIONS:
            # Ctrl-A goes to the line's start, so that the line is printed in place of being run.
            terminal.type(f"geminibridge {typed}\t\x01printf '%s,' \n")
            terminal.wait_for(f"geminibridge,{expected.replace(' ', ',')},", seconds=30)
    assert not list((bridge.state / "running").glob("*"))


@needs_pty
@pytest.mark.parametrize("command", ["doctor", "status", "usage"])
def test_colour_is_for_a_terminal_and_not_with_no_color(direct_bridge, command):
    bridge = direct_bridge()
    assert answer_of(bridge.chat())
    environment = bridge.environment | {"PORT": str(bridge.port)}

    def shown(**variables):
        with Terminal([*bridge.program, command], bridge.work, environment | variables) as terminal:
            return terminal.read_to_end()

    assert "\x1b[32m" in shown() or "\x1b[1;36m" in shown()
    assert "\x1b" not in shown(NO_COLOR="1") + bridge.command(command).stdout


def test_models_and_status_tell_where_a_name_leads_and_what_quota_is_left(new_bridge, upstream):
    bridge = new_bridge(BACKEND="gemini-api", FALLBACK_MODELS=OLDER_FLASH)

    def row(name):
        rows = json.loads(bridge.command("models", "--json").stdout)
        return next(row for row in rows if row["name"] == name)

    stopped = bridge.command("status", "--json")
    assert (stopped.returncode, json.loads(stopped.stdout)) == (1, [])
    offline = row("gemini")
    assert (offline["model"], offline["context_tokens"]) == (FLASH, 1_048_576)
    assert 0 < offline["input_usd"] < offline["output_usd"]
    assert offline["quota"] is None

    bridge.start()
    assert row("gemini")["quota"]["state"] == "ready"
    upstream.reply(over_quota(quota="GenerateRequestsPerDayPerProjectPerModel"), over_quota(200))
    assert bridge.chat().status_code == 429
    assert (row("gemini")["quota"]["state"], row("gemini")["fallback"]) == (
        "out for the day",
        OLDER_FLASH,
    )
    assert f"{OLDER_FLASH} answers" in bridge.command("models").stdout
    (report,) = json.loads(bridge.command("status", "--json").stdout)
    assert (report["url"], report["ready"]) == (bridge.url, True)
    (minute,) = [key for key in report["keys"] if key["model"] == OLDER_FLASH]
    assert 100 < minute["seconds_left"] <= 200
    assert "s more" in bridge.command("status").stdout


def test_service_status(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api", GEMINIBRIDGE_SERVICE=1)
    absent = bridge.command("service", "status")
    assert (absent.returncode, "No service is installed" in absent.stdout) == (1, True)
    running = bridge.start().command("service", "status")
    assert (running.returncode, f"running at {bridge.url}" in running.stdout) == (0, True)


def test_the_systemd_unit_lets_a_snap_start(new_bridge):
    """Every snap starts through a privileged helper, and each of these options disarms that."""
    unit = new_bridge().command("service", "systemd").stdout
    assert "ExecStart=" in unit
    for option in ("NoNewPrivileges", "RestrictSUIDSGID", "SystemCallFilter", "PrivateUsers"):
        assert option not in unit
