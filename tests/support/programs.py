"""The programs that the tests need. Run as a module, it installs the CLI as the bridge would."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

from geminibridge.providers.google.cli import install
from geminibridge.providers.shared.network import AUTHORITIES
from tests.support import discovery_document

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".cache"


OLDER_CLI = "0.61.0"  # shows that the tap does not depend on the pinned version
LAST_RELEASE = "c37df59"


def gemini_cli(version=install.VERSION):
    script = install.installed_script(CACHE / "cli", version)
    assert script.is_file(), "The Gemini CLI is not installed. Run scripts/test, which installs it."
    return script


def npm_shim(path, target, *options):
    """Writes the batch file that npm makes on Windows, for a script or for an .exe."""
    lines = ["@ECHO off", "SET dp0=%~dp0"]
    if target.endswith(".exe"):
        lines += [f'"%dp0%\\{target}"   %*']
    else:
        lines += [
            *('IF EXIST "%dp0%\\node.exe" (', '  SET "_prog=%dp0%\\node.exe"'),
            *(") ELSE (", '  SET "_prog=node"', ")"),
            "endLocal & goto #_undefined_# 2>NUL || title %COMSPEC% & "
            f'"%_prog%" {" ".join(options)} "%dp0%\\{target}" %*',
        ]
    return program(path, "\r\n".join([*lines, ""]))


def program(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    path.chmod(0o700)
    return str(path)


def python_program(path, source):
    """Makes a script that is run by its name alone."""
    if sys.platform == "win32":
        program(path.with_suffix(".cmd"), f'@"{sys.executable}" "{path}" %*')
    return program(path, f"#!{sys.executable}\n{source}")


def unpack(commit, folder):
    """Another commit's code. Returns the settings that make a Bridge run it."""
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit, "geminibridge"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return {"PYTHONPATH": str(folder)}


if __name__ == "__main__":
    network = {
        name: os.environ[name]
        for name in (*AUTHORITIES, "HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY")
        if name in os.environ
    }
    for version in (install.VERSION, OLDER_CLI):
        if not install.installed_script(CACHE / "cli", version).is_file():
            asyncio.run(install.Installer(CACHE / "cli").install(network, version))
    discovery_document.install()
