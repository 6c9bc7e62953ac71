"""Changes one setting in a `.env` file, and leaves every other line as it is."""

import re
from pathlib import Path

from geminibridge.config import envfile
from geminibridge.config.files import locked, read_typed, write_private
from geminibridge.core.errors import SetupError

_START = re.compile(r"\s*(export\s+)?")
_COMMENT = re.compile(r"""[^=]*=\s*(?:"[^"]*"|'[^']*'|[^"'].*?|)(\s+#.*)""")


def store(path: Path, name: str, value: str | None) -> None:
    """Sets a name in a file, or with None removes it."""
    with locked(path):
        write_private(path.resolve(), edited(read_typed(path), name, value))  # it may be a link


def edited(text: str, name: str, value: str | None) -> str:
    """Returns the text with one line for the name, where its last one stood, or with none."""
    lines = text.removesuffix("\n").split("\n") if text else []
    found: list[tuple[int, str]] = []
    while entry := envfile.parse("\n".join(lines)).entries.get(name):
        found.append((entry.line - 1, lines[entry.line - 1]))
        lines[entry.line - 1] = ""
    new = {at: _comment_in(old).strip() for at, old in found}
    if value is not None:
        at, old = max(found, default=(len(lines), ""))
        lines += [""] * (not found)
        start = _START.match(old)
        new[at] = f"{start[0] if start else ''}{_line(name, value)}{_comment_in(old)}"
    return "".join(f"{new.get(at, line)}\n" for at, line in enumerate(lines) if new.get(at) != "")


def _comment_in(line: str) -> str:
    commented = _COMMENT.fullmatch(line)
    return commented[1] if commented else ""


def _line(name: str, value: str) -> str:
    """Spells a line with no more quotes than it needs to be read back."""
    for quote in ("", '"', "'"):
        line = f"{name}={quote}{value}{quote}"
        if value.isprintable() and envfile.parse(line).entries[name].value == value:
            return line
    raise SetupError(f"{name} has characters that a .env file cannot hold. Type it again.")
