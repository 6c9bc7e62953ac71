"""What the benchmark measures the bridge against."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.load.measuring import Caller, family, memory_of
from tests.load.work_samples import EMBEDDER
from tests.support.bridge import FLASH, TOKEN, sealed_environment
from tests.support.programs import CACHE, gemini_cli
from tests.support.servers import listening, spare_port

LITELLM = "litellm[proxy]==1.108.*"
PORTKEY = "@portkey-ai/gateway@1.15"
# It has no setting for its address, and would listen on every interface.
_LOOPBACK_ONLY = """
const {Server} = require("net"), listen = Server.prototype.listen;
Server.prototype.listen = function (port) { return listen.call(this, port, "127.0.0.1"); };
"""


class ProcessForEach:
    """What other bridges do."""

    def __init__(self, folder, upstream):
        self._folder, self._running = folder, set()
        self._environment = sealed_environment(folder) | {
            "GEMINI_API_KEY": "unused",
            "GOOGLE_GEMINI_BASE_URL": upstream.url,
            "GEMINI_CLI_TRUST_WORKSPACE": "true",
        }
        settings = {
            "security": {"auth": {"selectedType": "gemini-api-key"}},
            "privacy": {"usageStatisticsEnabled": False},
            "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
        }
        (folder / "home" / ".gemini").mkdir()
        (folder / "home" / ".gemini" / "settings.json").write_text(json.dumps(settings))

    def time(self, _=None):
        began = time.perf_counter()
        with subprocess.Popen(
            ["node", gemini_cli(), "-m", FLASH],
            cwd=self._folder / "work",
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            self._running.add(process.pid)
            output, _ = process.communicate(b"hi")
            self._running.remove(process.pid)
        assert b"Hello." in output, output
        return time.perf_counter() - began

    def memory(self):
        total = 0
        for pid in list(self._running):
            with suppress(psutil.Error):
                total += memory_of(family(pid))
        return total


@contextmanager
def litellm(folder, upstream):
    home = CACHE / "litellm"
    program = home / "bin" / "litellm"
    if not program.exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", LITELLM], check=True)
    port = spare_port()
    access = {"api_key": "unused", "api_base": f"{upstream.url}/v1beta"}
    environment = sealed_environment(folder) | {"LITELLM_LOCAL_MODEL_COST_MAP": "True"}
    config = {
        "model_list": [
            {"model_name": model, "litellm_params": {"model": f"gemini/{model}", **access}}
            for model in (FLASH, EMBEDDER)
        ],
        "general_settings": {"master_key": TOKEN},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    command = [
        program,
        "--config",
        folder / "config.yaml",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    with listening(command, port, folder, environment, 180) as process:
        yield Caller(port), process.pid


@contextmanager
def portkey(folder, upstream):
    home = CACHE / "portkey"
    script = home / "node_modules" / "@portkey-ai" / "gateway" / "build" / "start-server.js"
    if not script.exists():
        options = ["--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock", "--silent"]
        subprocess.run(["npm", "install", "--prefix", home, *options, PORTKEY], check=True)
    port, environment = spare_port(), sealed_environment(folder) | {"NODE_ENV": "production"}
    (folder / "loopback.cjs").write_text(_LOOPBACK_ONLY)
    command = ["node", "--require", folder / "loopback.cjs", script, f"--port={port}", "--headless"]
    headers = {"x-portkey-provider": "google", "x-portkey-custom-host": upstream.url}
    with listening(command, port, folder, environment, 60) as process:
        yield Caller(port, headers), process.pid


@contextmanager
def bare_quart(folder, upstream):
    port, environment = spare_port(), sealed_environment(folder)
    command = [sys.executable, Path(__file__).with_name("bare_quart.py"), str(port), upstream.url]
    with listening(command, port, folder, environment, 60):
        yield Caller(port)
