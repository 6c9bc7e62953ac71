"""Installs the real clients, agents and model server into .cache/clients, once each."""

import os
import shutil
import subprocess
import sys

from tests.support.programs import CACHE

FOLDER = CACHE / "clients"
NATIVE, NPM, PIP, WEIGHTS = (FOLDER / name for name in ("native", "npm", "pip", "weights"))
_NATIVE_PACKAGES = ["ollama=0.24.0=cpu*", "llama.cpp=*=cpu*", "nodejs=22"]
_NPM_PACKAGES = [
    "openai@7.79",
    "ollama@0.6.4",
    "opencode-ai@1.19.5",
    "@openai/codex@0.177.3",
    "@anthropic-ai/claude-code@2.1.358",
    "@qwen-code/qwen-code@0.24.4",
]
_PIP_PACKAGES = ["llm", "llm-ollama", "langchain-ollama", "huggingface_hub"]
_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
_DOWNLOAD = (
    "import sys, huggingface_hub as hub; hub.snapshot_download(sys.argv[1], local_dir=sys.argv[2], "
    "allow_patterns=['*.safetensors', '*.json', 'merges.txt'], ignore_patterns=['*/*'])"
)
PATH = os.pathsep.join(
    map(str, [NATIVE / "bin", NPM / "node_modules" / ".bin", PIP / "bin", os.environ["PATH"]])
)


def install():
    if shutil.which("micromamba"):
        create = ["micromamba", "create", "-y", "-q", "-p", NATIVE, "-c", "conda-forge"]
        _once(NATIVE, [*create, *_NATIVE_PACKAGES])
    for program in ("ollama", "llama-server", "node"):
        if not shutil.which(program, path=PATH):
            sys.exit(f"{program} is missing. Put it on PATH, or install micromamba to fetch it.")
    _once(NPM, ["npm", "install", "--prefix", NPM, "--no-audit", "--no-fund", *_NPM_PACKAGES])
    python = PIP / "bin" / "python"
    _once(
        PIP,
        [sys.executable, "-m", "venv", PIP],
        [python, "-m", "pip", "install", "--quiet", *_PIP_PACKAGES],
    )
    _once(WEIGHTS, [python, "-c", _DOWNLOAD, _MODEL, WEIGHTS])


def _once(folder, *commands):
    stamp, wanted = folder.with_suffix(".installed"), repr(commands)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"==> Installing into {folder}", file=sys.stderr, flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for command in commands:
        subprocess.run(command, env={**os.environ, "PATH": PATH}, check=True)
    stamp.write_text(wanted)
