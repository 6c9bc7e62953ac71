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

from geminibridge.core.errors import CannotStart
from geminibridge.core.log import log
from geminibridge.providers.shared.network import child_variables
from geminibridge.settings import Settings
from geminibridge.system import processes
from geminibridge.system.files import private_folder
from geminibridge.system.programs import command_for, find_program

PACKAGE = "@google/gemini-cli"
VERSION = "0.72.0"
OLDEST_NODE = 20
INSTALL_SECONDS = 600
_NODE_SECONDS = 30
_ENTRY_SCRIPT = Path("node_modules", PACKAGE, "bundle", "gemini.js")
_NPM_OPTIONS = (
    *("--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock"),
    # By itself, npm pauses for over a minute before it says that it is offline.
    *("--fetch-retry-mintimeout=1000", "--fetch-retry-maxtimeout=2000"),
)
_NPM_ERROR_CODE = re.compile(r"^npm (?:error|ERR!) code (\w{1,40})\s*$", re.MULTILINE | re.ASCII)
_NODE_ADVICE = (
    f"The Gemini CLI needs Node.js {OLDEST_NODE} or later, with npm, from https://nodejs.org. "
    "The direct route, BACKEND=gemini-api, needs no Node."
)


async def find_node() -> tuple[str, str]:
    """Returns Node's real path and version, since a version manager's shim may fail later."""
    node = find_program("node")
    if not node:
        raise CannotStart("Node.js is not installed", _NODE_ADVICE)
    command = [node, "-p", "process.version + ' ' + process.execPath"]
    _, output = await _run(command, {}, _NODE_SECONDS)
    printed = re.search(r"^v(?P<version>(?P<major>\d+)\S*) (?P<path>.+)$", output, re.MULTILINE)
    if not printed or int(printed["major"]) < OLDEST_NODE:
        raise CannotStart("Node.js is too old, or does not run", _NODE_ADVICE)
    return printed["path"].strip(), printed["version"]


def installed_script(folder: Path, version: str = VERSION) -> Path:
    """Returns where the CLI's script is, once the bridge has installed it in `folder`."""
    return folder / version / _ENTRY_SCRIPT


def find_cli(configured: Path | None, folder: Path) -> Path | None:
    """Returns the configured CLI, or else the pinned version on PATH or in `folder`, if any."""
    if configured:
        if not configured.is_file():
            raise CannotStart(
                "GEMINI_CLI_PATH is not a file", f"Correct {configured}, or remove it."
            )
        return _resolve_script(configured)
    if on_path := find_program("gemini"):
        script = _resolve_script(Path(on_path))
        if version_of(script) == VERSION:
            return script
    installed = installed_script(folder)
    return installed if installed.is_file() else None


def version_of(script: Path) -> str | None:
    """Returns the version of the CLI's package that a script belongs to, if it belongs to one."""
    with suppress(OSError, ValueError, KeyError):
        manifest = json.loads((script.parent.parent / "package.json").read_text("utf-8"))
        return str(manifest["version"]) if manifest["name"] == PACKAGE else None
    return None


class Installer:
    """Gives the command that runs the CLI, and installs the CLI in `folder` if there is none."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.is_installing = False
        self.was_tried_before = False  # an earlier install failed, or its process ended first

    async def command(self, settings: Settings) -> list[str]:
        script = find_cli(settings.gemini_cli_path, self._folder)
        if script is None:
            script = await self.install(child_variables(settings))
        if script.suffix not in (".js", ".mjs", ".cjs"):
            return [str(script)]
        node, _ = await find_node()
        return [node, str(script)]

    async def install(self, network: Mapping[str, str], version: str = VERSION) -> Path:
        """Installs the CLI, and returns its script. `network` has npm's proxy variables."""
        await find_node()
        npm = find_program("npm")
        if not npm:
            raise CannotStart("npm is not installed", _NODE_ADVICE)
        marker = private_folder(self._folder) / f"{version}.unfinished"
        self.was_tried_before = marker.exists()
        marker.touch(mode=0o600)
        write_log = log.debug if self.was_tried_before else log.info
        write_log("installing_gemini_cli", version=version)
        self.is_installing = True
        try:
            await _install_with_npm(npm, self._folder, version, network)
        finally:
            self.is_installing = False
        marker.unlink(missing_ok=True)
        log.info("installed_gemini_cli", version=version)
        return installed_script(self._folder, version)


async def _install_with_npm(
    npm: str, folder: Path, version: str, network: Mapping[str, str]
) -> None:
    # Installed aside and then renamed, so that half an install is never taken for a whole one.
    draft = Path(tempfile.mkdtemp(dir=folder, prefix=".draft-"))
    try:
        arguments = ["install", "--prefix", str(draft), *_NPM_OPTIONS, f"{PACKAGE}@{version}"]
        status, output = await _run(command_for(npm, arguments), network, INSTALL_SECONDS)
        if status != 0 or not (draft / _ENTRY_SCRIPT).is_file():
            code = _NPM_ERROR_CODE.search(output)
            raise CannotStart(
                "npm could not install the Gemini CLI" + (f" ({code[1]})" if code else ""),
                f"Check the network and the proxy, or run `npm install -g {PACKAGE}@{version}`.",
            )
        if not installed_script(folder, version).is_file():  # another bridge may have been faster
            shutil.rmtree(folder / version, ignore_errors=True)
            with suppress(OSError):
                draft.rename(folder / version)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _resolve_script(program: Path) -> Path:
    """Returns the script behind npm's link, or behind its batch file on Windows."""
    script = program.parent / _ENTRY_SCRIPT
    is_batch_file = program.suffix.lower() in (".cmd", ".ps1")
    return script if is_batch_file and script.is_file() else program.resolve()


async def _run(
    command: list[str], network: Mapping[str, str], seconds: float
) -> tuple[int | None, str]:
    """Runs Node or npm, and returns its exit status and all its output, or nothing if it hangs."""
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
        **processes.new_group_options(),
    )
    try:
        async with asyncio.timeout(seconds):
            output, _ = await process.communicate()
    except (TimeoutError, asyncio.CancelledError) as error:
        processes.kill_group(process.pid)
        await process.wait()
        if isinstance(error, TimeoutError):
            return None, ""
        raise
    return process.returncode, output.decode(errors="replace")
