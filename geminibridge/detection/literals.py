"""Decides whether what follows a secret's name is the secret itself, or code, or prose."""

import re
from dataclasses import dataclass

from geminibridge.detection.names import Certainty
from geminibridge.detection.values import (
    is_jumble,
    is_only_words,
    is_reference,
    is_sample,
    is_strong,
    looks_generated,
    words_in,
)

_SHORTEST_TOKEN = 12
_SPEAKS_OF_A_SECRET = re.compile(r"(?i)pass|pwd|secret|token|key|cred|auth")
_WORD_OF_A_NAME = re.compile(r"[a-z\d](?:Token|Credential|Config|Error)|OAuth|Auth[A-Z]")
_ABSOLUTE_PATH = re.compile(r"/|[A-Za-z]:[/\\]")
_CONSTANT = re.compile(r"[A-Z][A-Z0-9]*(?:_[A-Z0-9]+)+")
_PATTERN_OR_MARKUP = re.compile(r"\\[dswbx]|\(\?[:P<=!i]|\[\^|\[\w-\w|</|^--?[a-z-]+$|\.\*")
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*(?:(?:\.|\?\.|::|->)[A-Za-z_]\w*)*", re.ASCII)
# A call, an index, a generic type, a pointer, a tag, or a name before a closing bracket.
_EXPRESSION = re.compile(
    r"""
    [&*!@$]{0,2}[A-Za-z_][\w.:>?!$-]*(?:[(\[<].*[)\]>(\[{,.:]|[(\[]\w*(?:\.\w+)*=?|!?[)\]}>?:|]++[.:,]?)
    |[&*!@$:]{1,2}[A-Za-z_][A-Za-z_.]*|[(\[{<|>\\].*|-?\d+[.)\]}]\S*|\w+[,=|]\w*[)\],=].*|0x\w+
    """,
    re.VERBOSE | re.ASCII,
)
_MORE_CODE = re.compile(r";[a-z}(]|\?\.|,[\w$]+=|\|\||&&|=>|^/\^")  # as in a minified file
_CALL = re.compile(r"[A-Za-z_][\w.]*[(\[][\w.,:=()\[\]{}+*/-]*")
_END_OF_LINE = re.compile(r"[ \t]*+(?:\#|;[ ]|\r?\n|\\[nr]|\Z)")
# What a tool puts before a line, such as its number or its file, and then a list's dash.
_START_OF_LINE = re.compile(r"(?:\A|\n|\\n)(?:\S*[\d:→|+][\s|→]?|[ \t]|-[ ]|\#)*+\Z")
_BEFORE_A_WORD = re.compile(r"""(?:[^,(\s][ ]|[^(]["'])\Z""")
_AFTER_A_WORD = re.compile(r"""[\s"']|\\n|\Z""")
_NEXT_VARIABLE = re.compile(r"[ ]\w+=")
_MAKE_OPERATOR = re.compile(r"\w+[ \t]*[?:]=")
_ENDS_IN_A_NUMBER = re.compile(r"[\w-]{3,}[A-Za-z][_-]?\d+", re.ASCII)
_SECTION = re.compile(r"\[[\w .:-]+\](?:\r?\n|\\n)")
_LOOK_BACK = 80
_LOOK_BACK_FOR_A_SECTION = 600
_TAKES_A_WORD = re.compile(r"(?:ENV|ARG|-gx|-x|setx?|login[ ]\S+)[ ]+\Z")


@dataclass(frozen=True)
class Surroundings:
    """Where a value without quotes stands. `syntax` names what ties it to its name."""

    text: str
    name_start: int
    value_end: int
    syntax: str
    is_in_a_list: bool  # of settings, as in a connection string

    @property
    def is_whole_line(self) -> bool:
        return bool(_END_OF_LINE.match(self.text, self.value_end)) and self.follows(_START_OF_LINE)

    @property
    def is_in_a_command(self) -> bool:
        """Says whether it is NAME=value between spaces, which a call's argument is not."""
        is_apart = _AFTER_A_WORD.match(self.text, self.value_end) and self.follows(_BEFORE_A_WORD)
        return self.syntax == "variable" and bool(is_apart)

    @property
    def is_among_variables(self) -> bool:
        return self.is_in_a_command and bool(_NEXT_VARIABLE.match(self.text, self.value_end))

    @property
    def is_in_a_makefile(self) -> bool:
        operator = _MAKE_OPERATOR.match(self.text, self.name_start, self.value_end)
        return operator is not None and self.is_whole_line

    @property
    def is_in_a_section(self) -> bool:
        start = max(self.name_start - _LOOK_BACK_FOR_A_SECTION, 0)
        sections = _SECTION.finditer(self.text, start, self.name_start)
        return any(_precedes(_START_OF_LINE, self.text, section.start()) for section in sections)

    def follows(self, pattern: re.Pattern[str]) -> bool:
        return _precedes(pattern, self.text, self.name_start)


def is_secret_quoted(
    value: str, name: str, certainty: Certainty, *, is_loosely_tied: bool = False
) -> bool:
    """`is_loosely_tied` says that the value only follows the name, as an argument does."""
    if _is_ruled_out(value, name) or (_PATTERN_OR_MARKUP.search(value) and not is_jumble(value)):
        return False
    if certainty is Certainty.MAYBE:
        return _is_token(value)
    if _CONSTANT.fullmatch(value) and not looks_generated(value):
        return False
    if " " in value:
        return not is_loosely_tied and _is_passphrase(value, name)
    if is_loosely_tied:
        return _stands_out(value)
    is_label = value.isalpha() and (value.istitle() or not value.isascii())  # as in a translation
    return not (is_label or _is_name_of_a_secret(value, name))


def is_secret_bare(value: str, name: str, certainty: Certainty, around: Surroundings) -> bool:
    if _is_ruled_out(value, name) or (name == "PASS" and around.syntax == "mapping"):  # a test's
        return False
    if _MORE_CODE.search(value) and not around.is_whole_line:
        return False
    is_flag = name.startswith("-")
    is_variable = name.isupper() and (around.syntax == "variable" or around.is_in_a_makefile)
    if _is_expression(value, around) and not (is_variable and not value.endswith((")", ",", "("))):
        return False
    if certainty is Certainty.MAYBE or around.syntax in ("header", "argument", "apart"):
        return _is_token(value) and around.syntax != "word"
    if around.syntax == "word":
        takes_a_word = is_flag or around.follows(_TAKES_A_WORD) or around.is_whole_line
        return takes_a_word and _stands_out(value)
    if _CONSTANT.fullmatch(value) and not looks_generated(value):
        return False
    if is_variable or around.is_in_a_list or around.syntax in ("element", "pair"):
        return True
    if not _IDENTIFIER.fullmatch(value.replace("-", "_")):
        return is_flag or around.is_whole_line or around.is_in_a_command or _is_token(value)
    return _is_name_like_secret(value, name, around)


def _is_ruled_out(value: str, name: str) -> bool:
    is_working_folder = name in ("PWD", "OLDPWD") and _ABSOLUTE_PATH.match(value)
    return bool(is_working_folder) or is_reference(value) or is_sample(value)


def _is_name_like_secret(value: str, name: str, around: Surroundings) -> bool:
    """Judges a value that could be a variable, by how like a settings file its line is."""
    if looks_generated(value) and "." not in value and not _WORD_OF_A_NAME.search(value):
        return True
    if _is_name_of_a_secret(value, name):
        return False
    if name.startswith("-") or around.is_among_variables:
        return True
    has_a_number = _ENDS_IN_A_NUMBER.fullmatch(value) is not None
    if not around.is_whole_line:
        return has_a_number and around.is_in_a_command
    is_property = around.syntax == "variable" and "." in name and not name.startswith("self.")
    if has_a_number or is_property:
        return True
    if around.syntax == "mapping":  # or else it is a type
        return value.islower() and "." not in value
    return around.is_in_a_section


def _is_expression(value: str, around: Surroundings) -> bool:
    if not _EXPRESSION.fullmatch(value):
        return False
    has_symbols_by_chance = around.is_whole_line and not _CALL.fullmatch(value)
    return not (has_symbols_by_chance and looks_generated(value))


def _is_token(value: str) -> bool:
    is_one_piece = re.fullmatch(r"[\w+/=.~:|!@#$%^&*-]+", value, re.ASCII)
    if not is_one_piece or len(value) < _SHORTEST_TOKEN:
        return False
    return looks_generated(value) and not _WORD_OF_A_NAME.search(value)


def _stands_out(value: str) -> bool:
    """Says whether a value is unlike the names and words that also follow a secret's name."""
    if _is_name(value):
        is_phrase = value.count("-") >= 3 and value.islower()
        return is_phrase and not _SPEAKS_OF_A_SECRET.search(value)
    return is_strong(value) or bool(_ENDS_IN_A_NUMBER.fullmatch(value))


def _is_name(value: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z_.:/-]+", value)) and not looks_generated(value)


def _is_name_of_a_secret(value: str, name: str) -> bool:
    """Says whether a value names a field or a variable, as "current_password" does."""
    if "token" in words_in(value) and name.endswith("TOKEN"):  # a header's name, or a type's
        return not any(map(looks_generated, re.split(r"\W", value)))
    if not is_only_words(re.sub(r"(?<=\D)[12]$", "", value)):  # a form has password1 and password2
        return False
    return bool(_SPEAKS_OF_A_SECRET.search(value)) or words_in(value)[-1:] == words_in(name)[-1:]


def _is_passphrase(value: str, name: str) -> bool:
    """Tells a secret with spaces from a label or a message, which starts as a sentence does."""
    if _SPEAKS_OF_A_SECRET.search(value) or not value.isascii() or value != value.strip():
        return False
    is_lower_case_words = re.fullmatch(r"[a-z0-9]{3,}(?: [a-z0-9]{3,}){3,}", value)
    has_digit_in_a_word = re.search(r"[A-Za-z]\d|\d[A-Za-z]", value) and value.count(" ") <= 4
    return bool(is_lower_case_words or has_digit_in_a_word or name.lower().endswith("phrase"))


def _precedes(pattern: re.Pattern[str], text: str, position: int) -> bool:
    return pattern.search(text, max(position - _LOOK_BACK, 0), position) is not None
