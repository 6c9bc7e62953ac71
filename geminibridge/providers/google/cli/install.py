"""Finds the pinned Gemini CLI, or installs it."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.core.secrets import redacted
from geminibridge.providers.shared.network import child_variables
from geminibridge.system import processes
from geminibridge.system.files import private_folder
from geminibridge.system.processes import command_for, find_program

PACKAGE = "@google/gemini-cli"
VERSION = "0.72.0"
OLDEST_NODE = 20
_ENTRY = Path("node_modules", PACKAGE, "bundle", "gemini.js")
_GET_NODE = (
    f"The Gemini CLI needs Node.js {OLDEST_NODE} or later, with npm: get it from "
    "https://nodejs.org. Or set BACKEND=gemini-api, which needs no Node."
)


async def find_node() -> tuple[str, str]:
    """Returns Node's real path and version, since a version manager's shim may fail later."""
    if not (node := find_program("node")):
        raise SetupError(f"Node.js is not installed. {_GET_NODE}")
    _, output = await _run([node, "-p", "process.version + ' ' + process.execPath"], {})
    found = re.search(r"^v((\d+)\S*) (.+)$", output, re.MULTILINE)
    if not found or int(found[2]) < OLDEST_NODE:
        raise SetupError(f"Node.js is too old, or does not run. {_GET_NODE}")
    return found[3].strip(), found[1]


def installed_script(folder: Path, version: str = VERSION) -> Path:
    return folder / version / _ENTRY


def find_cli(configured: Path | None, folder: Path) -> Path | None:
    if configured:
        if not configured.is_file():
            raise SetupError(f"GEMINI_CLI_PATH is not a file: {configured}. Correct or remove it.")
        return _script_behind(configured)
    if on_path := find_program("gemini"):
        script = _script_behind(Path(on_path))
        if version_of(script) == VERSION:
            return script
    installed = installed_script(folder)
    return installed if installed.is_file() else None


def version_of(script: Path) -> str | None:
    with suppress(OSError, ValueError, KeyError):
        manifest = json.loads((script.parent.parent / "package.json").read_text("utf-8"))
        return str(manifest["version"]) if manifest["name"] == PACKAGE else None
    return None


async def cli_command(setup: Setup) -> list[str]:
    folder, network = setup.state.cli_folder, child_variables(setup.settings)
    script = find_cli(setup.settings.gemini_cli_path, folder) or await install(folder, network)
    if script.suffix not in (".js", ".mjs", ".cjs"):
        return [str(script)]
    node, _ = await find_node()
    return [node, str(script)]


async def install(folder: Path, network: Mapping[str, str], version: str = VERSION) -> Path:
    await find_node()
    if not (npm := find_program("npm")):
        raise SetupError(f"npm is not installed. {_GET_NODE}")
    log.warning("installing_gemini_cli", version=version, note="once only; it can take a minute")
    # Installed aside and then renamed, so that half an install is never taken for a whole one.
    draft = Path(tempfile.mkdtemp(dir=private_folder(folder), prefix=".draft-"))
    try:
        options = ["--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock"]
        arguments = ["install", "--prefix", str(draft), *options, f"{PACKAGE}@{version}"]
        status, output = await _run(command_for(npm, arguments), network)
        if status != 0 or not (draft / _ENTRY).is_file():
            said = redacted(" ".join(output.split())[:300])
            raise SetupError(
                f"npm could not install {PACKAGE}@{version}: {said} Check the network, or install "
                "it yourself and set GEMINI_CLI_PATH."
            )
        if not installed_script(folder, version).is_file():  # another bridge may have been faster
            shutil.rmtree(folder / version, ignore_errors=True)
            with suppress(OSError):
                draft.rename(folder / version)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    log.warning("installed_gemini_cli", version=version)
    return installed_script(folder, version)


def _script_behind(program: Path) -> Path:
    """Returns the script behind npm's link, or behind its batch file on Windows."""
    beside = program.parent / _ENTRY
    is_batch_file = program.suffix.lower() in (".cmd", ".ps1")
    return beside if is_batch_file and beside.is_file() else program.resolve()


async def _run(command: list[str], network: Mapping[str, str]) -> tuple[int | None, str]:
    tool_settings = {
        name: value
        for name, value in os.environ.items()
        if name.upper().startswith(("NPM_CONFIG_", "NVM_", "VOLTA_", "ASDF_", "MISE_", "FNM_"))
    }
    process = await asyncio.create_subprocess_exec(
        *command,
        env={**processes.base_environment(), **tool_settings, **network},
        cwd=Path(Path.cwd().anchor),  # a version manager or npm would obey the working folder
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        **processes.own_group(),
    )
    try:
        output, _ = await process.communicate()
    except asyncio.CancelledError:
        processes.kill_group(process.pid)
        await process.wait()
        raise
    return process.returncode, output.decode(errors="replace")
