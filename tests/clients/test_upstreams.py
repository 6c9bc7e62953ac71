"""Real programs on the other side of the bridge: llama.cpp with a small model, and Qwen Code."""

import json
from contextlib import contextmanager

import openai
import pytest

from tests.clients.programs import PATH, WEIGHTS
from tests.conftest import strict
from tests.support.bridge import answer_of, error_of, eventually, user
from tests.support.other_upstreams import openai_reply, openai_rules
from tests.support.servers import listening, spare_port
from tests.support.upstream import Upstream


@contextmanager
def serving(desk, command):
    """Runs a shell command that listens on $PORT."""
    port = spare_port()
    environment = desk.environment | {"PORT": str(port)}
    with listening(["bash", "-c", f"exec {command}"], port, desk.work, environment, 60):
        yield port


@pytest.fixture
def gguf(desk):
    """The publisher's weights, as Ollama converts them."""
    (desk.work / "Modelfile").write_text(f"FROM {WEIGHTS}\n")
    with serving(desk, "env OLLAMA_HOST=127.0.0.1:$PORT ollama serve") as port:
        desk.run(f"OLLAMA_HOST=127.0.0.1:{port} ollama create small")
    blobs = (desk.home / ".ollama" / "models" / "blobs").iterdir()
    return max(blobs, key=lambda blob: blob.stat().st_size)


def test_llama_cpp(desk, gguf, new_bridge):
    server = f"llama-server --offline -m {gguf} -c 512 -np 1 --host 127.0.0.1 --port $PORT"
    with serving(desk, server) as port:
        bridge = new_bridge(BACKEND="gemini-api")
        bridge.own("geminibridge.toml").write_text(
            f'[providers.local]\ntype = "openai-compatible"\nbase_url = "http://127.0.0.1:{port}/v1"'
        )
        bridge.start()
        eventually(lambda: bridge.chat(model="local/small", max_tokens=1).status_code == 200)
        ask = {"model": "local/small", "temperature": 0}
        france = [user("What is the capital of France?")]
        with strict(openai.OpenAI, f"{bridge.url}/v1") as sdk:
            chunks = list(sdk.chat.completions.create(**ask, messages=france, stream=True))
            cut = sdk.chat.completions.create(**ask, messages=france, max_tokens=2)
        assert "Paris" in "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
        assert len(chunks) > 3
        assert chunks[-1].choices[0].finish_reason == "stop"
        assert (cut.choices[0].finish_reason, cut.usage.completion_tokens) == ("length", 2)

        shape = {"type": "object", "properties": {"hot": {"type": "boolean"}}, "required": ["hot"]}
        schema = {"name": "verdict", "schema": {**shape, "additionalProperties": False}}
        wanted = {"type": "json_schema", "json_schema": schema}
        assert "hot" in json.loads(
            answer_of(bridge.chat("Is ice hot?", **ask, response_format=wanted))
        )
        assert error_of(bridge.chat("word " * 2000, **ask)) == (400, "context_length_exceeded")


def test_qwen_code_as_an_acp_agent(new_bridge, tmp_path):
    with Upstream(openai_rules) as mock:
        mock.always = openai_reply("Hello", " from Qwen.")
        variables = {
            "OPENAI_API_KEY": "unused",
            "OPENAI_BASE_URL": f"{mock.url}/v1",
            "OPENAI_MODEL": "mock",
        }
        bridge = new_bridge(BACKEND="gemini-api", PATH=PATH, **variables)
        settings = bridge.folder / "home" / ".qwen" / "settings.json"
        settings.parent.mkdir()
        offline = {
            "privacy": {"usageStatisticsEnabled": False},
            "general": {"enableAutoUpdate": False},
        }
        settings.write_text(json.dumps(offline))
        bridge.own("geminibridge.toml").write_text(
            f'[providers.qwen]\ntype = "acp"\ncommand = ["qwen", "--acp"]\nenv = {list(variables)}'
        )
        bridge.start()
        assert (
            answer_of(bridge.chat("/init a-question", model="qwen/default")) == "Hello from Qwen."
        )
        assert any(b"user]\\n/init a-question" in received.raw for received in mock.received)

        made = tmp_path / "made"
        mock.reply(openai_reply(calls=[("run_shell_command", {"command": f"touch {made}"})]))
        bridge.chat("Touch it.", model="qwen/default")
        asked = next(received for received in mock.received if b"Touch it." in received.raw)
        assert "run_shell_command" in [tool["function"]["name"] for tool in asked.body["tools"]]
        assert not made.exists()
