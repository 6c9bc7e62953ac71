"""Proves the package as users get it: no checkout, no development tools, and no settings."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from geminibridge.demo import LABEL
from tests.support.bridge import Bridge, answer_of
from tests.support.programs import ROOT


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
    print("It answers.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "build", "-q", "--outdir", folder, ROOT], check=True)
        prove(next(folder.glob("*.whl")), folder / "wheel")
        prove(f"git+{ROOT.as_uri()}", folder / "git")
