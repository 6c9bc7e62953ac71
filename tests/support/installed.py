"""Proves the package as users get it: no checkout, no development tools, and no settings."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from geminibridge.demo import LABEL
from geminibridge.state.running_bridges import RunningBridges
from tests.support.bridge import Bridge, answer_of, eventually
from tests.support.programs import ROOT
from tests.support.terminal import Terminal
from tests.support.upstream import Upstream, says


def prove_first_answer(programs, folder):
    """The README's first command, on a terminal, with no Node and no key stored."""
    if os.name == "nt":  # it has no such terminal
        return
    unset = dict.fromkeys(("BEARER_TOKEN", "GEMINI_API_KEY", "BACKEND", "GEMINI_CLI_PATH"))
    with Upstream() as upstream, Bridge(folder, upstream, PATH=programs, **unset) as home:
        upstream.reply(says("Rayleigh scattering."))
        command = [programs / "geminibridge", "run", "Why is the sky blue?"]
        with Terminal(command, home.work, home.environment) as terminal:
            terminal.wait_for("Paste it")
            terminal.type("pasted-key\n")
            assert terminal.read_to_end().endswith("Rayleigh scattering.\n")
        assert upstream.last.headers["x-goog-api-key"] == "pasted-key"
        eventually(lambda: not RunningBridges(home.state / "running").all())


def prove(source, folder):
    print(f"==> Installing {source}", flush=True)
    programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    pip = [shutil.which("pip", path=programs), "--disable-pip-version-check", "--quiet"]
    subprocess.run([*pip, "install", source], check=True)
    with Bridge(folder, BEARER_TOKEN=None, URL_KEY=None, GEMINI_API_KEY=None) as bridge:
        bridge.program = [shutil.which("geminibridge", path=programs)]
        bridge.start("--demo")
        assert answer_of(bridge.chat()).startswith(LABEL)
        assert bridge.http.get("/ui/main.js").status_code == 200
        assert bridge.url in bridge.command("connect", "openai").stdout
        bridge.program = [shutil.which("python", path=programs), "-m", "geminibridge"]
        assert bridge.command("status").returncode == 0
    prove_first_answer(programs, folder / "newcomer")
    print("It answers.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "build", "-q", "--outdir", folder, ROOT], check=True)
        prove(next(folder.glob("*.whl")), folder / "wheel")
        prove(f"git+{ROOT.as_uri()}", folder / "git")
