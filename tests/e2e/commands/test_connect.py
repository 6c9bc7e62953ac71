"""What `connect` tells a tool about its model, and what the tools then send."""

import json
import re

from tests.support.bridge import CHAT, chat_body


def test_a_tool_gets_its_models_own_limits(new_bridge):
    bridge = new_bridge()
    bridge.state.mkdir(exist_ok=True)
    (bridge.state / "geminibridge.toml").write_text(
        '[aliases.small]\nmodel = "gemini-2.5-flash"\ncontext_tokens = 9000\noutput_tokens = 700\n'
    )
    done = bridge.command("connect", "opencode", "--model", "small", "--whole-history")
    models = json.loads(done.stdout)["provider"]["geminibridge"]["models"]
    assert models["small"]["limit"] == {"context": 9000, "output": 700}
    assert "whole history is sent" in done.stderr
    assert "Warning" not in done.stderr


def test_an_agent_is_told_first_that_acp_cannot_serve_it(new_bridge):
    bridge = new_bridge(BACKEND="acp")
    assert bridge.command("connect", "codex").stderr.startswith("Warning: Codex needs a model")
    assert "Warning" not in bridge.command("connect", "aider").stderr


def test_cursor_gets_a_neutral_name_that_leads_to_its_model(bridge, upstream):
    assert bridge.chat(model="bridge").status_code == 200
    printed = bridge.command("connect", "cursor", "--model", "gemini-2.5-pro").stdout
    assert "gemini" not in printed
    headers = {"authorization": f"Bearer {re.search('gb-[0-9a-f]+', printed)[0]}"}
    bridge.http.post(CHAT, json=chat_body("Hi", model=printed.split()[-1]), headers=headers)
    assert "gemini-2.5-pro" in upstream.last.target


def test_an_unknown_model_gets_a_warning_and_pins_no_client(new_bridge):
    bridge = new_bridge()
    refused = bridge.command("connect", "cursor", "--model", "nope")
    assert (refused.returncode, refused.stdout, "nope" in refused.stderr) == (1, "", True)
    assert not (bridge.state / "clients.json").exists()
    assert "no model named nope" in bridge.command("connect", "codex", "--model", "nope").stderr


def test_copilots_validated_tool_choice_leaves_the_choice_to_the_model(bridge, upstream):
    tools = [{"type": "function", "function": {"name": "view"}}]
    assert bridge.chat(tools=tools, tool_choice="validated").status_code == 200
    assert "toolConfig" not in upstream.body
