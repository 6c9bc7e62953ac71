"""Tells a value that may be a secret from a reference, a sample or a word of the language."""

import re

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_HEXADECIMAL = re.compile(r"(?=\D*\d)[0-9a-fA-F-]{16,}")
_CONSONANTS = re.compile(r"(?i)[^aeiouy\W_]{6}|[jqxz][^aeiouy\W_]{2}")
_BETWEEN_SEPARATORS = re.compile(r"[^\s_.:/-]{8,}")
_REFERENCE = re.compile(
    r"""
    \$[{(]|\{\{|\#\{|<%|%\(\w+\)|\{[\w.:\[\]'"!]*\}  # a template or a substitution
    |^\$(?:[A-Z_][A-Z0-9_]*|[a-z_]+|[a-z]+(?:[A-Z][a-z]+)+|\d|env:\w+)$|^\$[A-Z_]{3,}\W
    |^%\w+%$|^%[sdrvq]\b|^<.*>$|^\[.*\]$|^`|^__\w+__$|^@\w+@$
    |^(?:process|import\.meta)\.env\b|^[\^~>=<]*+\d++(?:\.[\dx]++){1,2}$  # or a package's version
    |^(?:required|nullable|sometimes)\|  # a rule for a form's field
    |^ENC[(\[]|^(?:arn|env|file|vault|ref\+\w+|os\.environ|projects)[:/]
    |^[a-z][a-z0-9+]*://  # an address, whose own password another rule finds
    """,
    re.VERBOSE,
)
_REAL_SYNTAX = re.compile(
    r"\s|://|\{\{|\{[A-Za-z_.]{3,}[:}\[(]|\$\{[A-Z]\w+[:}]|\$[A-Z_]{4}|\$\([a-z]{3}|a-z|0-9|^ENC|^arn:"
    r"|^[\w./:#+-]+$|^<.*>$"
)
_PATH = re.compile(r"(?:~|\.{0,2}|[A-Za-z]:)[/\\][\w.@ /\\-]*|[\w./-]+\.(?:pem|key|json|txt|p12)")
_SAMPLE_MARK = re.compile(
    r"(?i)example|placeholder|change.?(?:me|this|it)|replace.?(?:me|this|with)|redacted|dummy"
    r"|(?<![a-z])(?:your|sample|fake|todo|fixme|insert)(?![a-z])|^your"
    r"|^my(?:pass(?:word)?|secret|token)$|[_ -]here$"
    r"|x{5}|^x+$|\*{3}|\.{3}|…|•|SECRET_MASKED"
)
_GENERIC_WORDS = frozenset(
    """
    password passwd pass pwd pw passphrase secret token key api apikey access auth client private
    credential credentials bearer basic refresh id my some the a an new old test testing user
    username db app value string text foo bar baz abc xyz default wrong invalid valid mock real
    """.split()  # noqa: SIM905
)
# What stands where a value might: literals, types, and the words of switches.
_KEYWORDS = frozenset(
    """
    none null nil undefined true false yes no on off empty unset unknown auto any all never
    required optional enabled disabled include omit read write inherit hidden masked always
    str int bool boolean bytes number object dict list tuple float char void self this await
    lambda function class def return input prompt ask error warning ignore strict plain hashed
    """.split()  # noqa: SIM905
)
_SHORTEST_SECRET = 4
_SHORTEST_STRONG = 8
_LONG_ENOUGH_ALONE = 20


def words_in(name: str) -> list[str]:
    """Splits a name in any style, such as apiKey or API_KEY, into its words in lower case."""
    return [word.lower() for word in _WORDS.findall(name)]


def is_reference(value: str) -> bool:
    """Says whether a value only tells where the secret is."""
    if _REFERENCE.search(value) and not is_jumble(value):
        return True
    return bool(_PATH.fullmatch(value)) and not any(map(_is_long_and_generated, value.split("/")))


def is_jumble(value: str) -> bool:
    """Says whether a value was generated with symbols, so that any syntax in it is by chance."""
    is_mostly_letters = 2 * sum(map(str.isalnum, value)) > len(value) >= 16
    return is_mostly_letters and not _REAL_SYNTAX.search(value) and looks_generated(value)


def is_sample(value: str) -> bool:
    """Says whether a value stands in for a secret, as in a manual or a template."""
    value = value.removesuffix("?")  # as an optional type has
    if len(value) < _SHORTEST_SECRET or len(set(value)) == 1 or value.lower() in _KEYWORDS:
        return True
    if _SAMPLE_MARK.search(value):
        return True
    return is_only_words(value) and _GENERIC_WORDS.issuperset(words_in(value))


def is_only_words(value: str) -> bool:
    """Says whether a value is letters in the style of a name or a phrase, with nothing else."""
    return bool(re.fullmatch(r"[A-Za-z_. :-]+", value)) and not looks_generated(value)


def looks_generated(value: str) -> bool:
    """Says whether letters, cases and digits alternate in it as they do in no name."""
    if _HEXADECIMAL.fullmatch(value):
        return True
    return any(_alternates(run) for run in _BETWEEN_SEPARATORS.findall(value))


def _alternates(run: str) -> bool:
    pieces = _WORDS.findall(run)
    has_digit = any(piece.isdigit() for piece in pieces)
    longest_mean = 4 if has_digit or _CONSONANTS.search(run) else 2.6  # a name's words are longer
    return len(pieces) >= 4 and sum(map(len, pieces)) / len(pieces) < longest_mean


def is_strong(value: str) -> bool:
    """Says whether a secret is so unlike ordinary text that it can be hunted wherever it stands."""
    if len(value) < _SHORTEST_STRONG:
        return False
    if len(value) >= _LONG_ENOUGH_ALONE:
        return True
    if value.isdigit():
        return len(value) >= 12
    is_numbered_field = value[:-1].lower() in _GENERIC_WORDS  # such as password1
    return not (is_only_words(value) or is_numbered_field)


def _is_long_and_generated(piece: str) -> bool:
    return len(piece) >= 12 and "." not in piece and looks_generated(piece)
