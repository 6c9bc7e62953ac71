"""A refusal that will last stops every tool and SDK, and the user sees its cause."""

import sys
from dataclasses import dataclass

import pytest

from tests.clients.programs import AGENTS as AGENTS_SDK
from tests.clients.programs import GOOGLE_NPM, GOOGLE_PIP, NPM, PIP
from tests.clients.test_launch import AGENTS, LAUNCH, launch  # noqa: F401
from tests.support.upstream import BAD_KEY, over_quota

# No check of speed: whatever is still going by then would go on for minutes, or hours.
STILL_GOING = "timeout --kill-after 2 45"
TIMED_OUT = (124, 137)


@dataclass
class Cause:
    words: str
    reply: object = None
    setting: str = ""
    option: str = ""


CAUSES = {
    "cap": Cause("DAILY_BUDGET_USD, $0.00, is spent", setting="DAILY_BUDGET_USD=0"),
    "max-usd": Cause("--max-usd, $0.00, is spent", option="--max-usd 0"),
    "day": Cause("The daily quota is spent", over_quota(36, "RequestsPerDay-FreeTier")),
    "key": Cause("credentials: API key not valid", BAD_KEY),
}
TOOLS = {name: agent.arguments for name, agent in AGENTS.items()}
TOOLS |= {"claude-code": "-p Hi", "aider": "--no-git --message Hi"}

_GOOGLE = "from google import genai\nclient = genai.Client()\nclient"
_GOOGLE_JS = 'import {GoogleGenAI} from "@google/genai";\nawait new GoogleGenAI({})'
_HI = '[{"role": "user", "content": "Hi"}]'
_VERCEL = 'import {generateText} from "ai";\nawait generateText({model, prompt: "Hi"});'
_PYDANTIC = "from pydantic_ai import Agent\nAgent(model).run_sync('Hi')"
# Each has the name that `connect` knows, an environment (None is the tests' own) and a program.
SDKS = {
    "openai": (
        "openai",
        None,
        f"import openai\nopenai.OpenAI().chat.completions.create(model='gemini', messages={_HI})",
    ),
    "anthropic": (
        "anthropic",
        None,
        "import anthropic\n"
        f"anthropic.Anthropic().messages.create(model='gemini', max_tokens=99, messages={_HI})",
    ),
    "ollama": ("ollama", None, f"import ollama\nollama.chat('gemini', {_HI})"),
    "google": (
        "google-genai",
        GOOGLE_PIP,
        f"{_GOOGLE}.models.generate_content(model='gemini', contents='Hi')",
    ),
    "interactions": (
        "google-genai",
        GOOGLE_PIP,
        f"{_GOOGLE}.interactions.create(model='gemini', input='Hi')",
    ),
    "google-js": (
        "google-genai",
        GOOGLE_NPM,
        f'{_GOOGLE_JS}.models.generateContent({{model: "gemini", contents: "Hi"}});',
    ),
    "interactions-js": (
        "google-genai",
        GOOGLE_NPM,
        f'{_GOOGLE_JS}.interactions.create({{model: "gemini", input: "Hi"}});',
    ),
    "openai-js": (
        "openai",
        NPM,
        'import OpenAI from "openai";\n'
        'await new OpenAI().responses.create({model: "gemini", input: "Hi"});',
    ),
    "ollama-js": (
        "ollama",
        NPM,
        'import {Ollama} from "ollama";\n'
        f'await new Ollama({{host: process.env.OLLAMA_HOST}}).chat({{model: "gemini", messages: {_HI}}});',  # noqa: E501
    ),
    "vercel-ai": ("vercel-ai", NPM, _VERCEL),
    "vercel-ai-google": ("vercel-ai-google", GOOGLE_NPM, _VERCEL),
    "openai-agents": (
        "openai-agents",
        AGENTS_SDK,
        "import agents\nagents.Runner.run_sync(agents.Agent('Clerk'), 'Hi')",
    ),
    "pydantic-ai": ("pydantic-ai", AGENTS_SDK, _PYDANTIC),
    "pydantic-ai-google": ("pydantic-ai-google", GOOGLE_PIP, _PYDANTIC),
    "langchain": ("langchain", PIP, "model.invoke('Hi')"),
    "langchain-google": ("langchain-google", GOOGLE_PIP, "model.invoke('Hi')"),
    "llamaindex": (
        "llamaindex",
        PIP,
        "from llama_index.core import Settings\nSettings.llm.complete('Hi')",
    ),
}


@pytest.fixture
def bridge(direct_bridge):
    return direct_bridge()


def bring_about(cause, bridge, upstream):
    if cause.reply:
        upstream.always = cause.reply
        upstream.interactions.always = lambda *_: cause.reply
    if cause.setting:
        bridge.edit_settings(cause.setting)


@pytest.mark.usefixtures("launch")
@pytest.mark.parametrize("name", CAUSES)
@pytest.mark.parametrize("tool", TOOLS)
def test_a_tool_stops_and_the_closing_line_says_why(desk, upstream, bridge, tool, name):
    cause = CAUSES[name]
    bring_about(cause, bridge, upstream)
    desk.trust_in_gemini_cli()
    done = desk.attempt(f"{STILL_GOING} {LAUNCH} {tool} {cause.option} -- {TOOLS[tool]}")
    assert done.returncode not in TIMED_OUT
    assert cause.words in done.stderr.rpartition("Its last request failed: ")[2]
    assert "past the bridge" not in done.stderr


@pytest.mark.parametrize("name", ["cap", "day", "key"])
@pytest.mark.parametrize("sdk", SDKS)
def test_an_sdk_raises_the_cause(desk, upstream, bridge, sdk, name):
    client, environment, program = SDKS[sdk]
    settings = bridge.command("connect", client).stdout
    is_shell = settings.startswith("export ")
    is_javascript = environment in (NPM, GOOGLE_NPM)
    script = desk.work / ("main.mjs" if is_javascript else "main.py")
    script.write_text(program if is_shell else settings + program)
    if is_javascript:
        (desk.work / "node_modules").symlink_to(environment / "node_modules")
        runner = "node"
    else:
        runner = environment / "bin/python" if environment else sys.executable
    bring_about(CAUSES[name], bridge, upstream)
    done = desk.attempt(f"{settings if is_shell else ''}{STILL_GOING} {runner} {script}")
    assert done.returncode == 1
    assert CAUSES[name].words in done.stderr
