"""The programs that the tests need. Run as a module, it installs the CLI as the bridge would."""

import asyncio
import os
from pathlib import Path

from geminibridge.config.environment import NETWORK_VARIABLES
from geminibridge.providers.gemini_cli import install

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".cache"


def gemini_cli():
    script = install.find_cli(None, CACHE / "cli")
    assert script, "The Gemini CLI is not installed. Run scripts/test, which installs it."
    return script


if __name__ == "__main__" and not install.find_cli(None, CACHE / "cli"):
    network = {name: os.environ[name] for name in NETWORK_VARIABLES if name in os.environ}
    asyncio.run(install.install(CACHE / "cli", network))
