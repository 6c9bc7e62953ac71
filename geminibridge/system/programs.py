"""Finds installed programs, and builds the command that runs one with its arguments as text."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from geminibridge.core.errors import SetupError

_WINDOWS_EXTENSIONS = (".com", ".exe", ".bat", ".cmd")
# The last line of a batch file that npm wrote: Node and its options, if any, and then the target.
_NPM_SHIM = re.compile(r'(?:^|"%_prog%"(?P<options>[^"\n]*))"%dp0%\\(?P<target>[^"]+)" +%\*$', re.M)
_CMD_SPECIAL_CHARACTER = re.compile(r"[%!^&|<>()\r\n]")


def find_program(name: str, folder: Path | None = None) -> str | None:
    """Looks in `folder` or on PATH. Unlike `shutil.which`, it never tries the working folder."""
    if os.path.dirname(name):  # noqa: PTH120
        folders = [Path.cwd()]  # the user has typed a path
    elif folder:
        folders = [folder]
    else:
        folders = [Path(entry) for entry in os.get_exec_path() if Path(entry).is_absolute()]
    file_names = [name]
    if sys.platform == "win32" and not name.lower().endswith(_WINDOWS_EXTENSIONS):
        file_names = [name + extension for extension in _WINDOWS_EXTENSIONS]
    for candidate_folder in folders:
        for file_name in file_names:
            path = candidate_folder / file_name
            if os.access(path, os.X_OK) and path.is_file():
                return str(path)
    return None


def is_batch_file(program: str) -> bool:
    return sys.platform == "win32" and program.lower().endswith((".bat", ".cmd"))


def command_for(program: str, arguments: Sequence[str]) -> list[str]:
    """Returns a command that gives a program exactly these arguments."""
    if not is_batch_file(program):
        return [program, *arguments]
    if direct_command := _command_behind_npm_shim(Path(program)):
        return [*direct_command, *arguments]
    if special := _CMD_SPECIAL_CHARACTER.search(" ".join(arguments)):
        raise SetupError(
            f"{program} is a batch file, so cmd.exe would act on the {special[0]!r} in an "
            "argument. Leave that out, or run the program that the file starts."
        )
    return [program, *arguments]


def split_command(command: str) -> list[str]:
    """Splits a setting as a shell would. No shell runs it, so pipes and variables are text."""
    words = shlex.shlex(command, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if os.name == "nt":
        words.escape = ""  # paths have backslashes there
    try:
        name, *arguments = map(os.path.expanduser, words)
    except ValueError:
        raise SetupError("is empty, or has a quotation mark that is not closed.") from None
    program = find_program(name)
    if not program:
        raise SetupError("names a program that is not on the bridge's PATH. Give its full path.")
    return command_for(program, arguments)


def _command_behind_npm_shim(shim: Path) -> list[str] | None:
    """Returns the command that a batch file of npm's runs, or None for any other batch file."""
    node = find_program("node.exe", shim.parent) or find_program("node.exe")
    npm_script = shim.parent / "node_modules" / "npm" / "bin" / f"{shim.stem.lower()}-cli.js"
    if node and npm_script.is_file():  # npm and npx have batch files of another form
        return [node, str(npm_script)]
    text = shim.read_text("utf-8", "replace")
    last_line = _NPM_SHIM.search(text)
    sets_variables = "@SET " in text
    if not last_line or sets_variables:
        return None
    target = str(shim.parent.joinpath(*last_line["target"].split("\\")))
    if last_line["options"] is None:  # it has no interpreter
        return [target] if target.lower().endswith(".exe") else None
    if node and '"_prog=node"' in text:
        return [node, *last_line["options"].split(), target]
    return None
