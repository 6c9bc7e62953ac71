"""A `.env` file as people type it: its lines, their mistakes, and changing one of them."""

import difflib
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dotenv.parser import parse_stream

from geminibridge.config.files import locked, read_typed, write_private
from geminibridge.core.errors import SetupError

CAPS = ("DAILY_BUDGET_USD", "MONTHLY_BUDGET_USD")
# A backslash is hidden from the parser, which would read the \n of a Windows path as a newline.
_BEFORE_PARSING = {ord("\\"): "\0", **dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060"))}
_WINDOWS_START = re.compile(r"^[ \t]*(setx?[ \t]+|\$env:)", re.IGNORECASE | re.MULTILINE)
_OTHER_COMMENTS = re.compile(r"^[ \t]*(;|//|\[[\w .-]*\]$)", re.MULTILINE)
_CURLY_QUOTES = re.compile("[\u201c\u2018](.*)[\u201d\u2019]")
_LABEL = re.compile(r"(?:export\s+)?\W*([\w\s.-]*)")
_COMMENT = re.compile(r"""[^=]*=\s*(?:"[^"]*"|'[^']*'|[^"'].*?|)(\s+#.*)""")
# People guess a cap's name, and a wrong guess costs money. So it is known by its words' meaning.
_CAP_WORDS = (
    {"DAILY", "DAY", "WEEKLY", "WEEK", "MONTHLY", "MONTH"},
    {"BUDGET", "SPEND", "SPENDING", "COST", "USD", "DOLLAR", "DOLLARS", "EUR", "GBP"},
    {"LIMIT", "CAP", "MAX", "MAXIMUM"},
)
_IDLE_WORDS = {"GEMINIBRIDGE", "GEMINI", "BRIDGE", "API", "TOTAL", "PER", "IN"}


@dataclass(frozen=True)
class Line:
    """One line that is no comment. Without a value it is not NAME=value, and `name` is a guess."""

    number: int
    name: str = field(repr=False)  # it may be a pasted secret
    value: str | None = field(repr=False)


def lines_in(text: str, first: int = 1) -> Iterator[Line]:
    text = _OTHER_COMMENTS.sub("#", _WINDOWS_START.sub("", text.translate(_BEFORE_PARSING)))
    for key, value, (typed, start), is_broken in parse_stream(io.StringIO(text)):
        blank = typed[: len(typed) - len(typed.lstrip())]
        number = first - 1 + start + blank.count("\n")
        if key and value is not None:
            value = quoted[1] if (quoted := _CURLY_QUOTES.fullmatch(value)) else value
            yield Line(number, key.upper(), value.strip().replace("\0", "\\"))
        elif key or is_broken:
            line, _, swallowed = typed.lstrip().partition("\n")
            yield Line(number, _LABEL.findall(line)[0].strip().upper(), None)
            yield from lines_in(swallowed, number + 1)  # an open quote must not hide later lines


def setting_meant(typed: str, known: Collection[str]) -> str | None:
    """Returns the setting that a name nearly is. Other programs' names are near to none."""
    words = re.findall(r"[A-Z0-9]+", typed.upper())
    name, telling = re.sub(r"^GEMINI_?BRIDGE_(?!HOME)", "", "_".join(words)), {*words} - _IDLE_WORDS
    kinds = [kind for kind in _CAP_WORDS if kind & telling]
    if telling <= set().union(*kinds) and (len(kinds) > 1 or "BUDGET" in telling):
        return CAPS[1] if "MONTH" in name else CAPS[0]
    name = re.sub(r"_(SECONDS|SECS|MS)$", "", name)
    if re.search(r"KEY_\w+$", name) or name.partition("_")[2] in {*known} - {*CAPS}:
        return name if name in known else None  # GEMINI_API_KEY_2, or DB_LOG_LEVEL
    rearranged = (each for each in known if sorted(each) == sorted(name))
    return next(rearranged, None) or next(
        iter(difflib.get_close_matches(name, known, n=1, cutoff=0.85)), None
    )


def store(path: Path, name: str, value: str | None) -> None:
    """Sets a name in a file, or with None removes it."""
    with locked(path):
        write_private(path.resolve(), edited(read_typed(path), name, value))  # it may be a link


def edited(text: str, name: str, value: str | None) -> str:
    """Returns the text with one line for the name, where its last one stood, or with none.

    python-dotenv's own `set_key` would drop the line's comment.
    """
    rows = text.removesuffix("\n").split("\n") if text else []
    found = [each.number - 1 for each in lines_in(text) if _names(each, name)]
    new = {at: _comment_in(rows[at]).strip() for at in found}
    if value is not None:
        rows += [""] * (not found)
        at = max(found, default=len(rows) - 1)
        start = re.findall(r"\s*(?:export\s+)?", rows[at])[0]
        new[at] = f"{start}{_spelled(name, value)}{_comment_in(rows[at])}"
    return "".join(f"{new.get(at, row)}\n" for at, row in enumerate(rows) if new.get(at) != "")


def _names(line: Line, name: str) -> bool:
    return line.name.split()[:1] == [name]  # with no sign after it, the value follows the name


def _comment_in(row: str) -> str:
    commented = _COMMENT.fullmatch(row)
    return commented[1] if commented else ""


def _spelled(name: str, value: str) -> str:
    """Spells a line with no more quotes than it needs to be read back."""
    for quote in ("", '"', "'"):
        row = f"{name}={quote}{value}{quote}"
        if value.isprintable() and [each.value for each in lines_in(row)] == [value]:
            return row
    raise SetupError(f"{name} has characters that a .env file cannot hold. Type it again.")
