"""Installs the real clients, agents and model server into .cache/clients, once each."""

import os
import shutil
import subprocess
import sys

from tests.support.programs import CACHE

FOLDER = (CACHE / "clients").resolve()
NATIVE, NPM, WEIGHTS, UV = (FOLDER / name for name in ("native", "npm", "weights", "uv"))
OLLAMA, CRUSH, EMBEDDER_WEIGHTS = (FOLDER / name for name in ("ollama", "crush", "embedder"))
PIP, AGENTS, AIDER, WEBUI = (FOLDER / name for name in ("pip", "agents", "aider", "open-webui"))
GOOGLE_PIP, GOOGLE_NPM = FOLDER / "google-pip", FOLDER / "google-npm"
PI, KILO = FOLDER / "pi", FOLDER / "kilo"
COPILOT, PROMETHEUS = FOLDER / "copilot", FOLDER / "prometheus"
EDITORS = FOLDER / "editors"
# Beside llama.cpp, Ollama links to that package's libggml-base and crashes on loading a model.
_NATIVE_PACKAGES = {
    OLLAMA: ["ollama=0.24.0=cpu*"],
    CRUSH: ["crush=0.46"],
    NATIVE: ["llama.cpp=*=cpu*", "nodejs=22"],
    # Zed draws with Vulkan, so it needs a screen and a driver that does without a graphics card.
    EDITORS: ["zed=0.226.4", "aichat=0.30", "xorg-xvfb-server", "mesa-lavapipe", "xdotool"],
}
_NPM_PACKAGES = {
    NPM: [
        "openai@7.79",
        "ollama@0.6.4",
        "opencode-ai@1.19.5",
        "@openai/codex@0.177.3",
        "@anthropic-ai/claude-code@2.1.358",
        "@qwen-code/qwen-code@0.24.4",
        "@continuedev/cli@1.5.47",
        "cline@3.0.76",
        "ai@7.1.5",
        "@ai-sdk/openai@4.0.133",
    ],
    COPILOT: ["@github/copilot@1.0.102"],
    PI: ["@earendil-works/pi-coding-agent@1.11.0"],
    KILO: ["@kilocode/cli@7.7.7"],
    GOOGLE_NPM: ["@google/genai@3.6.1", "ai@7.1.5", "@ai-sdk/google@4.0.137"],
}
# Separate environments, since their dependencies clash.
_PYTHON_PACKAGES = {
    PIP: [
        "llm==0.36",
        "llm-ollama==0.19.1",
        "langchain-ollama==1.2.0",
        "langchain-openai==1.8.11",
        "llama-index-core==0.14.26",
        "llama-index-llms-openai-like==0.8.1",
        "llama-index-embeddings-openai-like==0.4.0",
        "huggingface_hub",
    ],
    AGENTS: ["openai-agents==0.28.0", "pydantic-ai-slim[openai]==2.82.0"],
    GOOGLE_PIP: [
        "google-genai==3.12.0",
        "langchain-google-genai==4.6.0",
        "numpy",  # for LangChain's vector store
        "pydantic-ai-slim[google]==2.82.0",
    ],
    AIDER: ["aider-chat==0.86.2"],
    WEBUI: ["open-webui==0.12.4"],
}
# Gigabytes that Open WebUI needs only to run models itself. pip cannot leave them out; uv can.
_LEFT_OUT = ["torch", "sentence-transformers", "accelerate", "faster-whisper"]
_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
_EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
_DOWNLOAD = (
    "import sys, huggingface_hub as hub; hub.snapshot_download(sys.argv[1], local_dir=sys.argv[2], "
    "allow_patterns=['*.safetensors', '*.json', 'merges.txt'], "
    "ignore_patterns=['onnx/*', 'openvino/*', 'runs/*'])"
)
# conda-forge's Prometheus comes without promtool. Later Debian releases package it separately.
_UNPACK_PROMETHEUS = (
    'mkdir "$0"; cd "$0"; apt-get download "^prom(etheus|tool)$"; '
    'for each in *.deb; do dpkg -x "$each" .; done'
)
# npm makes no link for `cline`, a name that several of its packages claim.
_PROGRAMS = [
    OLLAMA / "bin",
    CRUSH / "bin",
    NATIVE / "bin",
    NPM / "node_modules/.bin",
    NPM / "node_modules/cline/bin",
    *(folder / "node_modules/.bin" for folder in (COPILOT, PI, KILO)),
    PIP / "bin",
    PROMETHEUS / "usr/bin",
]
PATH = os.pathsep.join([*map(str, _PROGRAMS), os.environ["PATH"]])


def install():
    if shutil.which("micromamba"):
        for folder, packages in _NATIVE_PACKAGES.items():
            create = ["micromamba", "create", "-y", "-q", "-p", folder, "-c", "conda-forge"]
            _once(folder, [*create, *packages])
    for program in ("ollama", "crush", "llama-server", "node"):
        if not shutil.which(program, path=PATH):
            sys.exit(f"{program} is missing. Put it on PATH, or install micromamba to fetch it.")
    install_promtool()
    for folder, packages in _NPM_PACKAGES.items():
        _once(folder, ["npm", "install", "--prefix", folder, "--no-audit", "--no-fund", *packages])
    venv, uv = [sys.executable, "-m", "venv"], UV / "bin" / "uv"
    _once(UV, [*venv, UV], [UV / "bin" / "pip", "install", "--quiet", "uv==0.13.15"])
    (left_out := UV / "left-out.txt").write_text("\n".join(_LEFT_OUT))
    add = [uv, "pip", "install", "--quiet", "--compile-bytecode", "--excludes", left_out]
    for folder, packages in _PYTHON_PACKAGES.items():
        _once(folder, [*venv, "--without-pip", folder], [*add, "--python", folder, *packages])
    for folder, model in ((WEIGHTS, _MODEL), (EMBEDDER_WEIGHTS, _EMBEDDER)):
        _once(folder, [PIP / "bin" / "python", "-c", _DOWNLOAD, model, folder])


def install_promtool():
    if not shutil.which("promtool") and shutil.which("apt-get"):
        _once(PROMETHEUS, ["sh", "-ec", _UNPACK_PROMETHEUS, PROMETHEUS])
    if not shutil.which("promtool", path=PATH):
        sys.exit("promtool is missing. Install Prometheus, and put it on PATH.")


def _once(folder, *commands):
    stamp, wanted = folder.with_suffix(".installed"), repr([command[1:] for command in commands])
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"==> Installing into {folder}", file=sys.stderr, flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for command in commands:
        subprocess.run(command, env={**os.environ, "PATH": PATH}, check=True)
    stamp.write_text(wanted)
