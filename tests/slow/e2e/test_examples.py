"""The manual's examples, run against a demo bridge with only the port changed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from geminibridge.demo import LABEL
from geminibridge.state.client_tokens import ClientTokens
from tests.support.bridge import TOKEN, ForkedBridge
from tests.support.manual import examples
from tests.support.systems import needs_sh

_SETS_UP = re.compile(r"scripts/|geminibridge (launch|service|client|config)|pipx|^eval")
pytestmark = pytest.mark.xdist_group("examples")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = {"PATH": path, "OPENAI_API_KEY": TOKEN, "BRIDGE_TOKEN": TOKEN}
    with ForkedBridge(tmp_path_factory.mktemp("demo"), **variables) as bridge:
        yield bridge.start("--demo")


def output_of(demo, *command):
    *program, code = command
    return subprocess.check_output(
        [*program, code.replace(":11434", f":{demo.port}")],
        cwd=demo.work,
        env=demo.environment,
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=60,
    )


def test_python_examples(demo):
    outputs = [output_of(demo, sys.executable, "-c", code) for code in examples("python")]
    assert len(outputs) == 3
    assert all(output.startswith(LABEL) for output in outputs)


@needs_sh
def test_the_readmes_sdk_example_has_a_clients_token(demo):
    (sets_up,) = [code for code in examples("sh") if code.startswith("eval")]
    token = output_of(demo, "sh", "-ec", f'{sets_up}\necho "$OPENAI_API_KEY"').strip()
    assert ClientTokens(demo.state / "clients.json").holder_of(token.encode()).name == "openai"


@needs_sh
def test_shell_examples(demo):
    # The rest install the project or start a tool, which other tests prove.
    chat, generate, run, usage = [code for code in examples("sh") if not _SETS_UP.search(code)]
    demo.command("client", "set", "claude", "--daily-usd", "2")
    assert LABEL in output_of(demo, "sh", "-ec", chat)
    assert LABEL in output_of(demo, "sh", "-ec", generate)
    without_the_chat = re.sub(r".*# a chat\n", "", run).replace("git diff", "echo A change")
    assert output_of(demo, "sh", "-ec", without_the_chat).count(LABEL) == 3
    assert "day,provider,model" in output_of(demo, "sh", "-ec", usage)


def test_the_routes_file_and_health_examples(new_bridge, upstream):
    bridge, (routes,) = new_bridge(), examples("toml")
    bridge.own("geminibridge.toml").write_text(re.sub(r"https?://[^/]+", upstream.url, routes))
    bridge.start()
    (health,) = [example for example in examples("json") if "healthy" in example]
    assert bridge.http.get("/health").json() == json.loads(health)
    assert {"daily", "cheap"} <= {
        model["id"] for model in bridge.http.get("/v1/models").json()["data"]
    }
    assert bridge.chat(model="anything").headers["x-geminibridge-model"] == "gemini-3.8-flash"
