"""Parses `.env` as people type it.

python-dotenv is not used because it expands `${X}` even in single quotes and turns the `\\n` of a
double-quoted Windows path into a newline. Here a value is exactly what stands in the file.
"""

import re
from dataclasses import dataclass, field

_START = r"\s*(?:export\s+|set\s+|\$env:)?"
_LINE = re.compile(rf"{_START}([A-Za-z_][\w.-]*)\s*(=?)(.*)", re.IGNORECASE)
# What stands for a name in any other line but a comment: the words up to a sign or a number.
_LABEL = re.compile(rf"(?!\s*(?:#|;|//)){_START}(?:setx\s+)?\W*([A-Z][A-Z_\s.-]*)", re.IGNORECASE)
_CLOSING_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060"))


@dataclass(frozen=True, repr=False)
class Entry:
    value: str
    line: int
    # Other programs share the file, so a fault matters only once we ask for that name.
    fault: str | None = None
    overrides_line: int | None = None


@dataclass(frozen=True, repr=False)
class EnvFile:
    entries: dict[str, Entry] = field(default_factory=dict)
    # How each line that is not NAME=value begins, by its number. It may be a secret.
    unread: dict[int, str] = field(default_factory=dict)


def parse(text: str) -> EnvFile:
    file = EnvFile()
    entries = file.entries
    lines = text.translate(_INVISIBLE).split("\n")
    resume_at = 0
    for number, line in enumerate(lines, start=1):
        if number <= resume_at:
            continue
        match = _LINE.fullmatch(line)
        if not (match and match[2]) and (label := _LABEL.match(line)):
            file.unread[number] = label[1]
        if not match:
            continue
        name, equals, rest = match[1].upper(), match[2], match[3]
        if not equals:
            if match[1].isupper():
                entries.setdefault(name, Entry("", number, "has no '='. Write NAME=value"))
            continue
        value = _unquoted(rest)
        if value is None:
            entries[name] = Entry("", number, "has unbalanced quotes. Quote all of the value")
            resume_at = _end_of_long_value(lines, number, rest.strip()[0])
            continue
        earlier = entries.get(name)
        differs = earlier is not None and earlier.value not in ("", value)
        entries[name] = Entry(value, number, None, earlier.line if earlier and differs else None)
    return file


def _unquoted(rest: str) -> str | None:
    closing = _CLOSING_QUOTES.get(rest.strip()[:1])
    if closing is None:
        return re.split(r"\s#", rest, maxsplit=1)[0].strip()
    quoted = re.fullmatch(rf".(.*?){closing}\s*(#.*)?", rest.strip())
    return quoted[1].strip() if quoted else None


def _end_of_long_value(lines: list[str], start: int, quote: str) -> int:
    """Finds the last line of a value that spans lines, such as another program's certificate."""
    for number, line in enumerate(lines[start:], start=start + 1):
        if quote in line:
            return number if line.count(quote) == 1 and line.rstrip().endswith(quote) else start
    return start
