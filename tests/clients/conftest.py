import subprocess

import pytest

from tests.clients.programs import PATH
from tests.support.bridge import sealed_environment

# No update check and no telemetry. The sealed proxy would refuse them in any case.
_QUIET = {
    "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
    "DISABLE_AUTOUPDATER": "1",
    "OPENCODE_DISABLE_AUTOUPDATE": "1",
    "OPENCODE_DISABLE_MODELS_FETCH": "1",
    "OPENCODE_DISABLE_DEFAULT_PLUGINS": "1",
    "OPENCODE_DISABLE_LSP_DOWNLOAD": "1",
    "OLLAMA_NO_CLOUD": "1",
    "NPM_CONFIG_OFFLINE": "true",
}


class Desk:
    """A user's shell, with an empty home and the real clients on its PATH."""

    def __init__(self, folder):
        self.environment = sealed_environment(folder) | _QUIET | {"PATH": PATH}
        self.home, self.work = folder / "home", folder / "work"

    def save(self, name, text):
        (self.home / name).parent.mkdir(parents=True, exist_ok=True)
        (self.home / name).write_text(text)

    def run(self, script):
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.work,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
            check=False,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path / "desk")


@pytest.fixture
def settings_for(bridge):
    """What a user would paste."""
    return lambda client: bridge.command("connect", client).stdout
