"""Each tool does a task of two steps from `launch` alone, whatever its own config files say."""

import json
import secrets
import shlex
import tomllib
from dataclasses import dataclass, field

import pytest

from geminibridge.settings import Settings
from tests.clients.programs import AGENTS as AGENTS_SDK
from tests.clients.programs import AIDER, GOOGLE_NPM, GOOGLE_PIP
from tests.clients.reading import declared, results
from tests.clients.test_agents import CODEX_OFFLINE, TASK
from tests.clients.test_editing import AFTER, BEFORE
from tests.support.bridge import GEMINI_KEY, NOWHERE, PROGRAM
from tests.support.programs import gemini_cli
from tests.support.terminal import Terminal
from tests.support.upstream import calls, function_call, says

LAUNCH = shlex.join([*map(str, PROGRAM), "launch"])
MODEL = Settings().flash_model


@dataclass
class Agent:
    arguments: str
    reads: tuple  # its tool for reading a file, and that tool's parameter
    own_files: dict  # they choose another model, at an address where nothing listens
    own_variables: dict = field(default_factory=dict)
    resumes_with: str = ""  # what comes between the printed line and the next prompt


_CODEX_CONFIG = f"""\
model = "theirs"
model_provider = "theirs"
sandbox_mode = "read-only"
developer_instructions = "Mind the gap."

[model_providers.theirs]
name = "Theirs"
base_url = "{NOWHERE}"
"""
_CLAUDE_SWITCHES = {
    f"CLAUDE_CODE_USE_{name}": "1"
    for name in "BEDROCK VERTEX FOUNDRY MANTLE GATEWAY ANTHROPIC_AWS ANTHROPIC_GOOGLE_CLOUD".split()  # noqa: SIM905
} | {
    f"ANTHROPIC_{name}BASE_URL": NOWHERE
    for name in ("", "BEDROCK_", "BEDROCK_MANTLE_", "VERTEX_", "FOUNDRY_", "AWS_", "GOOGLE_CLOUD_")
}
_CLAUDE_VARIABLES = _CLAUDE_SWITCHES | {
    f"ANTHROPIC_{name}": "theirs"
    for name in ("API_KEY", "AUTH_TOKEN", "MODEL", "DEFAULT_FABLE_MODEL", "UNIX_SOCKET")
}
_CLAUDE_SETTINGS = {"model": "theirs", "apiKeyHelper": "echo theirs", "env": _CLAUDE_VARIABLES}


def _like_opencode(schema, agent):
    return {
        "$schema": schema,  # or the tool adds it itself
        "model": "theirs/theirs",
        "agent": {agent: {"model": "theirs/theirs"}},
        "enabled_providers": ["theirs"],
        "provider": {"theirs": {"options": {"baseURL": NOWHERE}, "models": {"theirs": {}}}},
    }


AGENTS = {
    "claude-code": Agent(
        f"--settings ~/more.json --model fable -p {TASK}",
        ("Read", "file_path"),
        dict.fromkeys([".claude/settings.json", "more.json"], _CLAUDE_SETTINGS),
        _CLAUDE_VARIABLES,
        resumes_with="-p",
    ),
    "codex": Agent(
        f"exec {CODEX_OFFLINE} {TASK}",
        ("exec_command", "cmd"),
        {".codex/config.toml": _CODEX_CONFIG},
    ),
    "gemini-cli": Agent(
        f"-p {TASK}",
        ("read_file", "file_path"),
        {
            ".gemini/settings.json": {
                "model": {"name": "theirs"},
                "security": {"auth": {"selectedType": "vertex-ai"}},
            }
        },
        resumes_with="-p",
    ),
    "opencode": Agent(
        f"run {TASK}",
        ("read", "filePath"),
        {
            ".config/opencode/opencode.json": _like_opencode(
                "https://opencode.ai/config.json", "build"
            )
        },
    ),
    "kilo-cli": Agent(
        f"run {TASK}",
        ("read", "filePath"),
        {
            ".config/kilo/kilo.json": _like_opencode("https://app.kilo.ai/config.json", "code")
            | {"permission": {"bash": "ask"}}  # or Kilo adds a rule itself
        },
    ),
    "pi": Agent(
        f"-p {TASK}",
        ("read", "path"),
        {
            ".pi/agent/settings.json": {"defaultProvider": "theirs", "defaultModel": "theirs"},
            ".pi/agent/models.json": {
                "providers": {
                    "theirs": {
                        "baseUrl": NOWHERE,
                        "api": "openai-completions",
                        "apiKey": "theirs",
                        "models": [{"id": "theirs"}, {"id": "gemini"}],
                    }
                }
            },
        },
        resumes_with="-p",
    ),
    "cline-cli": Agent(
        f"--act {TASK}",
        ("read_files", "files"),
        {
            ".cline/data/settings/providers.json": {
                "version": 1,
                "lastUsedProvider": "ollama",
                "providers": {
                    "ollama": {
                        "settings": {"provider": "ollama", "model": "theirs", "baseUrl": NOWHERE},
                        "updatedAt": "2026-01-01T00:00:00.000Z",
                    }
                },
            }
        },
    ),
    "copilot-cli": Agent(
        f"-p {TASK}",
        ("view", "path"),
        {".copilot/settings.json": {"model": "theirs"}},
        {f"COPILOT_PROVIDER_{name}": "theirs" for name in ("BEARER_TOKEN", "WIRE_MODEL")},
        resumes_with="-p",
    ),
    "qwen-code": Agent(
        f"-p {TASK}",
        ("read_file", "file_path"),
        {
            ".qwen/settings.json": {
                "$version": 4,  # or Qwen Code adds it itself
                "model": {"name": "theirs"},
                "security": {"auth": {"selectedType": "anthropic", "baseUrl": NOWHERE}},
                "modelProviders": {"openai": [{"id": "theirs", "baseUrl": NOWHERE}]},
                "privacy": {"usageStatisticsEnabled": False},
            }
        },
        resumes_with="-p",
    ),
    "crush": Agent(
        f"run {TASK}",
        ("view", "file_path"),
        {
            ".config/crush/crush.json": {
                "models": {"large": {"provider": "theirs", "model": "theirs"}},
                "providers": {
                    "theirs": {
                        "type": "openai-compat",
                        "base_url": NOWHERE,
                        "api_key": "theirs",
                        "models": [{"id": "theirs", "name": "Theirs"}],
                    }
                },
            }
        },
    ),
    "continue-cli": Agent(
        f"-p {TASK}",
        ("Read", "filepath"),
        {
            ".continue/config.yaml": {
                "name": "Theirs",
                "version": "1.0.0",
                "models": [{"name": "t", "model": "t", "provider": "openai", "apiBase": NOWHERE}],
            }
        },
        resumes_with="-p",
    ),
}


@pytest.fixture
def launch(desk, bridge):
    """Runs `launch` in a home with these files, and checks that they are unchanged afterwards."""
    (programs := desk.home / "bin").mkdir()
    (programs / "gemini").write_text(f'#!/bin/sh\nexec node "{gemini_cli()}" "$@"\n')
    (programs / "gemini").chmod(0o700)
    (programs / "aider").symlink_to(AIDER / "bin/aider")
    desk.environment["PATH"] = f"{programs}:{desk.environment['PATH']}"
    for name in ("GEMINIBRIDGE_HOME", "BEARER_TOKEN", "GEMINI_API_KEY"):
        desk.environment[name] = bridge.environment[name]

    def run(arguments, own_files, before=""):
        texts = {
            name: content if isinstance(content, str) else json.dumps(content)
            for name, content in own_files.items()
        }
        for name, text in texts.items():
            desk.save(name, text)
        printed = desk.run(f"{before}{LAUNCH} {arguments} 2>&1")
        assert {name: (desk.home / name).read_text() for name in texts} == texts
        return printed

    return run


@pytest.fixture
def two_notes(desk, upstream):
    """The model reads one note at each step, and answers with the codes that came back."""
    codes = {desk.work / name: secrets.token_hex(8) for name in ("note.txt", "more.txt")}
    for note, code in codes.items():
        note.write_text(f"The code is {code}.\n")

    def begin(tool, parameter):
        def model(received):
            if tool not in declared(received):  # also the agent's side calls, for a title
                return says(f"I have only {declared(received)}")
            if len(found := results(received)) < len(codes):
                note = str(list(codes)[len(found)])
                value = {"cmd": f"cat {note}", "files": [{"path": note}]}.get(parameter, note)
                return calls(function_call(tool, "c2lnbmVk", **{parameter: value}))
            seen = [code for code in codes.values() if code in json.dumps(found)]
            return says(f"Found {' '.join(seen) or found}")

        upstream.always = model
        return f"Found {' '.join(codes.values())}"

    return begin


@pytest.mark.parametrize("name", AGENTS)
def test_an_agent(name, launch, desk, two_notes, upstream):
    agent = AGENTS[name]
    desk.environment |= agent.own_variables
    desk.trust_in_gemini_cli()
    answer = two_notes(*agent.reads)
    printed = launch(f"{name} -- {agent.arguments}", agent.own_files)
    assert answer in (str(desk.turns_saved_by_crush()) if name == "crush" else printed)
    assert all(MODEL in each.target for each in upstream.received if results(each))
    assert "metadata" not in printed  # as in Codex's warning of an unknown model
    if agent.resumes_with:
        line = printed.split("To resume on Gemini: geminibridge launch")[1].strip()
        assert answer in launch(f"{line} {agent.resumes_with} 'Sure?'", {})
        assert b"Sure?" in upstream.last.raw
        assert len(results(upstream.last)) == 2


@pytest.mark.parametrize("where", ["flag", "settings", "another file"])
def test_claude_code_keeps_the_mode_that_the_user_chose(launch, desk, where):
    trusted = {str(desk.work): {"hasTrustDialogAccepted": True}}
    desk.save(".claude.json", json.dumps({"hasCompletedOnboarding": True, "projects": trusted}))
    file, arguments = {
        "flag": ("unread.json", ["--permission-mode", "plan"]),
        "settings": (".claude/settings.json", []),
        "another file": ("more.json", ["--settings", desk.home / "more.json"]),
    }[where]
    desk.save(file, json.dumps({"permissions": {"defaultMode": "plan"}}))
    command = [*PROGRAM, "launch", "claude", "--", *arguments]
    with Terminal(command, desk.work, desk.environment) as terminal:
        assert terminal.wait_for("plan mode on", "manual mode on") == "plan mode on"


def test_the_gemini_cli_is_granted_no_trust(launch, desk, upstream):
    done = desk.attempt(f"{LAUNCH} gemini -- -p Hi")
    assert (done.returncode, upstream.received) == (55, [])
    assert "No request reached a model" in done.stderr


def test_the_agents_sdk_sends_no_trace(launch, desk, upstream):
    (desk.work / "main.py").write_text(
        "import agents\nprint(agents.Runner.run_sync(agents.Agent('Clerk'), 'Hi').final_output)\n"
        "print(type(agents.trace('Task')).__name__)"
    )
    upstream.reply(says("Hello there."))
    assert "Hello there.\nNoOpTrace" in launch(f"-- {AGENTS_SDK}/bin/python main.py", {})


def test_claude_code_knows_the_contexts_size(launch, upstream):
    upstream.always = lambda _: says("Hello.")
    assert '"contextWindow":1048576' in launch("claude -- -p Hi --output-format json", {})


def test_aider(launch, desk, upstream):
    (file := desk.work / "hello.py").write_text(BEFORE)
    edit = f"hello.py\n```python\n<<<<<<< SEARCH\n{BEFORE}=======\n{AFTER}>>>>>>> REPLACE\n```\n"
    upstream.reply(says(edit), says("It greets."))
    own_files = {
        ".aider.conf.yml": {"model": "theirs", "openai-api-key": "x", "openai-api-base": NOWHERE},
        ".env": f"OPENAI_API_KEY=theirs\nOPENAI_API_BASE={NOWHERE}\nAIDER_MODEL=theirs\n",
    }
    prompts = r"printf 'Mend the typo.\n/ask What does it do?\n' | "
    printed = launch("aider -- --no-git hello.py", own_files, before=prompts)
    assert file.read_text() == AFTER
    assert "It greets." in printed
    assert "Unknown context window" not in printed


def test_an_unchanged_script(launch, desk, upstream):
    (desk.work / "main.py").write_text(
        "import os\nfrom google import genai\nclient = genai.Client()\n"
        f"print(client.models.generate_content(model={MODEL!r}, contents='Hi').text, os.environ)"
    )
    upstream.reply(says("Hello there."))
    printed = launch(f"-- {GOOGLE_PIP}/bin/python main.py", {})
    assert "Hello there." in printed
    assert GEMINI_KEY not in printed


def test_codexs_profile_keeps_the_users_settings(desk, settings_for, two_notes, upstream):
    desk.save(".codex/config.toml", _CODEX_CONFIG)
    desk.save(".codex/geminibridge.config.toml", snippet := settings_for("codex"))
    answer = two_notes("exec_command", "cmd")
    printed = desk.run(f"codex --profile geminibridge {AGENTS['codex'].arguments} 2>&1")
    assert answer in printed
    assert "sandbox: read-only" in printed
    assert "metadata" not in printed  # as in Codex's warning of an unknown model
    assert b"Mind the gap." in upstream.last.raw
    # Even at the top of config.toml, it leaves the keys below it where they are.
    assert tomllib.loads(f'{snippet}sandbox_mode = "read-only"')["sandbox_mode"] == "read-only"


_INTERACTIONS = {
    "main.py": """
from google import genai

client = genai.Client()
create, hi = client.interactions.create, {"model": "gemini", "input": "Hi"}
first = create(**hi)
print(first.output_text)
events = create(**hi, previous_interaction_id=first.id, stream=True)
print("".join(each.delta.text for each in events if each.event_type == "step.delta"))
hi["tools"] = [{"type": "function", "name": "weather"}]
asked = create(**hi)
hi["input"] = [{"type": "function_result", "call_id": asked.steps[0].id, "result": "-3"}]
print(create(**hi, previous_interaction_id=asked.id).output_text)
""",
    "main.mjs": """
import {GoogleGenAI} from "@google/genai";

const {interactions} = new GoogleGenAI({});
const create = more => interactions.create({model: "gemini", input: "Hi", ...more});
const first = await create();
console.log(first.output_text);
let text = "";
for await (const event of await create({previous_interaction_id: first.id, stream: true}))
    text += event.delta?.text ?? "";
console.log(text);
const tools = [{type: "function", name: "weather"}];
const asked = await create({tools});
const input = [{type: "function_result", call_id: asked.steps[0].id, result: "-3"}];
console.log((await create({tools, input, previous_interaction_id: asked.id})).output_text);
""",
}


@pytest.mark.parametrize("script", _INTERACTIONS)
def test_a_script_on_the_interactions_api(launch, desk, upstream, script):
    (desk.work / script).write_text(_INTERACTIONS[script])
    (desk.work / "node_modules").symlink_to(GOOGLE_NPM / "node_modules")
    program = f"{GOOGLE_PIP}/bin/python" if script.endswith(".py") else "node"
    assert "Hello there.\nHello there.\nFound -3\n" in launch(f"-- {program} {script}", {})
    assert len(upstream.received) == 4
