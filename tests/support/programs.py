"""The programs that the tests need. Run as a module, it installs the CLI as the bridge would."""

import asyncio
import os
import subprocess
from pathlib import Path

from geminibridge.providers.google.cli import install
from geminibridge.providers.shared.network import AUTHORITIES
from tests.support import discovery_document

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".cache"


OLDER_CLI = "0.61.0"  # shows that the tap does not depend on the pinned version
LAST_RELEASE = "c37df59"


def gemini_cli(version=install.VERSION):
    script = install.installed_script(CACHE / "cli", version)
    assert script.is_file(), "The Gemini CLI is not installed. Run scripts/test, which installs it."
    return script


def unpack(commit, folder):
    """Another commit's code. Returns the settings that make a Bridge run it."""
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit, "geminibridge"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return {"PYTHONPATH": str(folder)}


if __name__ == "__main__":
    network = {
        name: os.environ[name]
        for name in (*AUTHORITIES, "HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY")
        if name in os.environ
    }
    for version in (install.VERSION, OLDER_CLI):
        if not install.installed_script(CACHE / "cli", version).is_file():
            asyncio.run(install.install(CACHE / "cli", network, version))
    discovery_document.install()
