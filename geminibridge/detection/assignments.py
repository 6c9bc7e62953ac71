"""Finds a literal that is given to a secret's name, in settings files, commands and source code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from geminibridge.detection.findings import LinearPattern, SecretSpan
from geminibridge.detection.literals import Surroundings, is_secret_bare, is_secret_quoted
from geminibridge.detection.names import NAME_FRAGMENT, Certainty, certainty_of

# A name, and enough of what follows it to rule out most code and prose.
_CANDIDATES = LinearPattern(
    rf"(?i)({NAME_FRAGMENT})[\w.-]*"
    r"""([\\"'`\]]*[ \t]*[:=>]|\\?["'][\s,)\]]|\[\d*\]|\(\\?["']"""
    r"""|[ \t]+([^\s=:"']*\d|["']|[|?]|string |\{ get|[A-Za-z]{16})"""
    r"|\r?\n(\S*:)?[^\nA-Za-z]*value:)"
)
_LONGEST_NAME = 100
_NAME_END = re.compile(r"[\w.-]{0,100}", re.ASCII)
_NAME_START = re.compile(r"(?:(?<=\\[nrt])|(?<![\w.\\-]))[\w.-]*+\Z", re.ASCII)
_SEPARATOR = re.compile(
    r"""
    (?P<variable>=(?![=>~\s]))
    |(?P<assignment>
        (?:\\?["'`]\]?)?[ \t]*+
        (?::[ \t]*+[&A-Za-z][\w.\[\]|<>' ]{0,30}?[ ]  # a type, in several languages
            |string[ ]|\[\d*\][ ]?|\{[ ]get;[^}]{0,20}\}[ ])?
        (?:=>|[:?]?=(?![=~]|[ ][\[(]\s{0,40}["']))[ \t]*+(?:\r?\n[^\n"'A-Za-z]{0,40}(?=["']))?
    )
    |(?P<apart>  # the value is in a list, on the next line, or in a table's next cell
        ["']?[ ]?(?:=|:)[ ]?(?:[\[(]\s{0,40}(?=["'])|\r?\n[^\nA-Za-z"']{0,40}?[ ]{2}(?:-[ ])?(?=\S))
        |[ ]++[|│][ ]++
    )
    |(?P<mapping>(?:\\?["'`])?[ \t]?:(?!:)[ \t]*+(?:[|>]-?\r?\n[^\n]{0,30}?[ ]{2}(?=\S))?)
    |(?P<element>>)
    |(?P<pair>  # as in Kubernetes, .NET's settings and Terraform
        ["']?,?(?:[ ]|\r?\n(?:\S{0,80}:)?[^\nA-Za-z]{0,40}?)"?[Vv]alue"?[:=][ ]?
        |",\s{0,40}+(?:"\w++":[ ]?"\w++",\s{0,40}+)?"[Vv]alue":[ ]?
        |"[ ]\{[^}]{0,300}?\bdefault[ ]++=[ ]
    )
    |(?P<fallback>(?:\\?["'][)\]])?[ ](?:\|\||\?\?|or)[ ](?=\\?["']))
    |(?P<argument>(?:\\?["'],[ ]*+(?:default=)?|\()(?=\\?["']))
    |(?P<word>[ \t]++)
    """,
    re.VERBOSE,
)
_QUOTED = re.compile(
    r"""
    (?:[bru@]|(?:\[\]byte|Some|SecretStr|String::from|Secret(?:String)?::(?:new|from))\()?
    (?:\\"(?P<escaped>(?:[^\\"\n]|\\\\){1,4000}+)\\"
    |(?:\"\"\"|")(?P<double>(?:[^\\"\n]|\\.){1,4000}+)(?:"|\Z)
    |'(?P<single>(?:[^\\'\n]|\\.|''){1,4000}+)(?:'|\Z)
    |`(?P<backtick>[^`\n]{1,4000}+)`)
    """,
    re.VERBOSE,
)
_JOINED_TO_MORE = re.compile(r"[ ]?[+%][ ]?\w|\.(?:format|join)\(")
_SCHEME = re.compile(r"(?i)(?:Bearer|Basic|Token|Bot|ApiKey)[ ]+")
_ESCAPED_BREAK = r"(?!\\[nr]|\\\")"
_STARTS_NEXT_SETTING = re.compile(r";[A-Z][a-z][A-Za-z ]{1,30}=")  # of a connection string
_NEXT_SETTING = f"(?!{_STARTS_NEXT_SETTING.pattern})"
_QUOTE_INSIDE = r"(?<=[^\s=:,])[\"'`](?=\w)"
_BARE = re.compile(rf"(?:{_ESCAPED_BREAK}{_NEXT_SETTING}[^\s\x00-\x1f\"'`]|{_QUOTE_INSIDE})++")
_BARE_IN_A_QUERY = re.compile(rf"(?:{_ESCAPED_BREAK}[^\s\"'`&#<>)])++")
_BARE_IN_A_LIST = re.compile(rf"(?:{_ESCAPED_BREAK}[^\s\"'`;])++")
_BARE_IN_AN_ELEMENT = re.compile(r"[^\s<]++(?=</)")
_LONGEST_BARE_TO_JUDGE = 200  # so that a long run of names is not read again for each
_BREAK = re.compile(r"[\s\x00\"'&;,\\]")
_MOST_NAMES_IN_A_WORD = 4  # each would read the rest of it again
# Four groups of four letters, as Google makes for an app, up to the end of the line.
_SPACED = re.compile(r"[a-z]{4}(?: [a-z]{4}){3}(?=[ \t]*+(?:\r?\n|\\n|#|\Z))")
_VERBS = ("pass", "bypass")
_DEFAULT = re.compile(r":[-=]?([^\s?+}][^\s}]{0,200})\}")


@dataclass(frozen=True)
class _Name:
    start: int
    end: int
    text: str


def find_assignments(text: str) -> Iterator[SecretSpan]:
    found_until = previous = in_a_row = 0
    for start, _ in _CANDIDATES.spans(text):
        in_a_row = 1 if _BREAK.search(text, previous, start + 1) else in_a_row + 1
        previous = start
        if start < found_until or in_a_row > _MOST_NAMES_IN_A_WORD:
            continue
        if finding := _find_at(text, start):
            found_until = finding.end
            yield finding


def find_in_field(name: str, value: str) -> SecretSpan | None:
    """Judges a value whose name is known from a structure, such as JSON or the environment."""
    certainty = certainty_of(name) if len(name) <= _LONGEST_NAME else Certainty.NOT_A_SECRET
    if not certainty or "\n" in value.strip():
        return None
    start = scheme.end() if (scheme := _SCHEME.match(value)) else 0
    end = len(value.rstrip())
    is_secret = is_secret_quoted(value[start:end], name, certainty)
    return SecretSpan(start, end, "named secret") if is_secret else None


def _find_at(text: str, start: int) -> SecretSpan | None:
    name = _name_around(text, start + 1)  # the first character may be a query's
    if name is None:
        return None
    is_in_a_query = name.text in ("key", "sig") and text[name.start - 1] in "?&"
    certainty = Certainty.MAYBE if is_in_a_query else certainty_of(name.text)
    separator = _SEPARATOR.match(text, name.end) if certainty else None
    if not separator:
        return None
    syntax = separator.lastgroup or ""
    position = separator.end()
    if text.endswith("${", 0, name.start):
        return _find_default(text, name, certainty)
    if syntax == "word" and name.text.lower() in _VERBS:
        return None
    if _QUOTED.match(text, position):
        is_loosely_tied = syntax in ("argument", "apart") or (
            syntax == "word" and not name.text.isupper()
        )
        return _find_quoted(text, position, name.text, certainty, is_loosely_tied=is_loosely_tied)
    return _find_bare(text, position, name, certainty, syntax)


def _name_around(text: str, position: int) -> _Name | None:
    head = _NAME_START.search(text, max(position - _LONGEST_NAME, 0), position)
    tail = _NAME_END.match(text, position)
    if not (head and tail):
        return None
    return _Name(head.start(), tail.end(), text[head.start() : tail.end()])


def _find_quoted(
    text: str, position: int, name: str, certainty: Certainty, *, is_loosely_tied: bool = False
) -> SecretSpan | None:
    quoted = _QUOTED.match(text, position)
    if not quoted or _JOINED_TO_MORE.match(text, quoted.end()):
        return None
    start, end = quoted.span(quoted.lastgroup or 0)
    if scheme := _SCHEME.match(text, start, end):
        start = scheme.end()
    is_secret = is_secret_quoted(text[start:end], name, certainty, is_loosely_tied=is_loosely_tied)
    return SecretSpan(start, end, "named secret") if is_secret else None


def _find_bare(
    text: str, position: int, name: _Name, certainty: Certainty, syntax: str
) -> SecretSpan | None:
    if scheme := _SCHEME.match(text, position):
        position = scheme.end()
        syntax = "header"
    if certainty is Certainty.SURELY and (spaced := _SPACED.match(text, position)):
        return SecretSpan(position, spaced.end(), "named secret")
    before = text[max(name.start - 2, 0) : name.start]
    is_in_a_query = before.endswith(("?", "&"))
    is_in_a_list = before.rstrip().endswith(";") and syntax == "variable"
    if syntax == "element":
        pattern = _BARE_IN_AN_ELEMENT
    elif is_in_a_query or is_in_a_list:
        pattern = _BARE_IN_A_QUERY if is_in_a_query else _BARE_IN_A_LIST
    else:
        pattern = _BARE
    bare = pattern.match(text, position, position + _LONGEST_BARE_TO_JUDGE)
    if not bare:
        return None
    value = bare[0].removesuffix(";") if name.text.isupper() else bare[0].rstrip(",;")
    if syntax == "mapping" or is_in_a_query:  # an address may end a sentence
        value = value.removesuffix("." if is_in_a_query else ",")
    if syntax == "variable" and _STARTS_NEXT_SETTING.match(text, bare.end()):
        is_in_a_list = True
    around = Surroundings(text, name.start, position + len(value), syntax, is_in_a_list)
    if not is_secret_bare(value, name.text, certainty, around):
        return None
    is_cut = len(bare[0]) == _LONGEST_BARE_TO_JUDGE
    whole = pattern.match(text, position) if is_cut else None
    end = whole.end() if whole else position + len(value)
    return SecretSpan(position, end, "password" if is_in_a_list else "named secret")


def _find_default(text: str, name: _Name, certainty: Certainty) -> SecretSpan | None:
    """Finds the value that a reference falls back on, as in ${NAME:-value}."""
    default = _DEFAULT.match(text, name.end)
    if default and is_secret_quoted(default[1], name.text, certainty):
        return SecretSpan(default.start(1), default.end(1), "named secret")
    return None
