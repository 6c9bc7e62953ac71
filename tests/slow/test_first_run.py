"""What a newcomer meets: no settings, no key, no Node, a taken port, the demo."""

import os
import re
import shutil
import socket
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from geminibridge.providers.google.cli.install import VERSION
from tests.support.bridge import answer_of, error_of, eventually
from tests.support.programs import CACHE, gemini_cli
from tests.support.systems import needs_links, needs_pty, needs_sh
from tests.support.upstream import BAD_KEY


def test_with_no_key_it_starts_advises_and_takes_one_later(new_bridge, upstream):
    bridge = new_bridge(BEARER_TOKEN=None, GEMINI_API_KEY=None).start(ready=False)
    token = bridge.command("token").stdout.strip()
    assert len(token) >= 32
    assert token not in bridge.output
    refused = bridge.chat()
    assert error_of(refused) == (500, "model_error")
    assert refused.json()["error"]["message"] in bridge.output
    assert bridge.http.get("/ready").json()["reason"] == "no_credentials"

    bridge.edit_settings("GEMINI_API_KEY=mistyped-key\n")
    upstream.reply(BAD_KEY)
    refused = bridge.chat()
    assert error_of(refused) == (500, "model_error")
    assert "Correct GEMINI_API_KEY" in refused.text
    not_ready = bridge.anonymous("GET", "/ready")
    assert (not_ready.status_code, not_ready.json()["reason"]) == (503, "key_refused")

    bridge.edit_settings("GEMINI_API_KEY=the-right-key\n")
    assert bridge.http.get("/ready").is_success
    assert answer_of(bridge.chat())
    assert upstream.last.headers["x-goog-api-key"] == "the-right-key"


@needs_sh
def test_the_demo_says_what_it_is_and_the_printed_curl_line_works(new_bridge, upstream):
    bridge = new_bridge(BEARER_TOKEN=None).start("--demo")
    curl = re.search(r"curl .*", bridge.output)[0]
    answer = subprocess.check_output(f"{curl} -s", shell=True, env=bridge.environment, text=True)
    assert "offline stand-in" in answer
    assert "offline stand-in" in answer_of(bridge.chat(response_format={"type": "json_object"}))
    assert bridge.worker()
    assert not upstream.received


@needs_pty
def test_on_a_terminal_it_takes_a_key_and_shows_no_secret(new_bridge):
    bridge = new_bridge(BEARER_TOKEN=None, GEMINI_API_KEY=None, BACKEND="gemini-api")
    ours, theirs = os.openpty()
    terminal = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    bridge.process = subprocess.Popen(
        bridge.program, cwd=bridge.work, env=bridge.environment, start_new_session=True, **terminal
    )
    os.close(theirs)
    screen = bytearray()

    def shows(words):
        screen.extend(os.read(ours, 4096))
        return words in screen

    eventually(lambda: shows(b"Paste it"))
    os.write(ours, b"pasted-key\n")
    eventually(lambda: shows(b"Status page"))
    bridge.stop()
    os.close(ours)
    stored = bridge.state / ".env"
    assert stored.read_text() == "GEMINI_API_KEY=pasted-key\n"
    assert stat.S_IMODE(stored.stat().st_mode) == 0o600
    assert (bridge.state / "token").read_bytes().strip() not in screen
    assert b"pasted-key" not in screen


def test_a_taken_port_gets_one_line(new_bridge):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        outcome = new_bridge().command("--port", str(holder.getsockname()[1]))
    (line,) = outcome.stderr.splitlines()
    assert outcome.returncode == 1
    assert "Ollama" in line
    assert "--port" in line


@pytest.fixture
def programs(tmp_path):
    """A PATH with Node, and an npm that copies from the test cache in place of the network."""
    folder = tmp_path / "bin"
    folder.mkdir()
    (folder / "node").symlink_to(shutil.which("node"))
    (folder / "npm").write_text(
        f"#!{sys.executable}\nimport os, sys\n"
        f"assert sys.argv[-1] == '@google/gemini-cli@{VERSION}'\n"
        f"os.symlink({str(CACHE / 'cli' / VERSION / 'node_modules')!r}, "
        "sys.argv[sys.argv.index('--prefix') + 1] + '/node_modules')\n"
    )
    (folder / "npm").chmod(0o700)
    return folder


@needs_links
def test_a_cli_on_the_path_is_used_if_it_has_the_pinned_version(new_bridge, programs):
    (programs / "gemini").symlink_to(gemini_cli())
    bridge = new_bridge(PATH=programs, GEMINI_CLI_PATH=None).start()
    assert Path(bridge.worker().cmdline()[-2]) == gemini_cli().resolve()
    assert not (bridge.state / "cli").exists()


@needs_links
def test_otherwise_it_is_installed_into_the_state_folder(new_bridge, programs):
    (programs / "gemini").touch(mode=0o700)
    bridge = new_bridge(PATH=programs, GEMINI_CLI_PATH=None).start()
    assert Path(bridge.worker().cmdline()[-2]).is_relative_to(bridge.state / "cli" / VERSION)
    assert answer_of(bridge.chat())


def test_a_path_that_the_output_cannot_spell_is_no_crash(new_bridge, tmp_path):
    bridge = new_bridge(GEMINIBRIDGE_HOME=tmp_path / "état", PYTHONIOENCODING="ascii")
    assert "\\xe9tat" in bridge.command("service", "systemd").stdout
