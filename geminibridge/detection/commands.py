"""Finds the passwords that common programs take by position, or after a one-letter option."""

import re
from collections.abc import Iterator

from geminibridge.detection.findings import LinearPattern, SecretSpan
from geminibridge.detection.literals import is_secret_quoted
from geminibridge.detection.names import Certainty

_ARGUMENTS = r"[ ](?:[^\n|;&]|\\\r?\n){0,300}?(?<=[ ])"
# Each program, and what leads up to the password.
_BEFORE_THE_PASSWORD = {
    "curl": _ARGUMENTS + r"""(?:-u|--user)[ ]["']?[\w.@+${}-]{1,60}:""",
    "mysql|mysqldump|mysqladmin|mariadb|mariadb-dump": _ARGUMENTS + "-p",
    "sshpass|docker login|podman login|az login|oc login": _ARGUMENTS + "-p[ ]?",
    "mongo|mongosh|mongodump|mongorestore": _ARGUMENTS + "-p[ ]",
    "redis-cli": _ARGUMENTS + "-a[ ]",
    "sqlcmd|mosquitto_pub|mosquitto_sub": _ARGUMENTS + "-P[ ]",
    "IDENTIFIED BY|identified by": "[ ](?=')",
}
_PROGRAMS = LinearPattern(rf"\b({'|'.join(_BEFORE_THE_PASSWORD)}) ")
_PASSWORD = r"""(?:'([^'\n]{1,200})'|"([^"\n]{1,200})"|([^\s"'`\\-][^\s"'`\\]{0,200}))"""
_RULES = {
    program: re.compile(re.escape(program) + before + _PASSWORD)
    for programs, before in _BEFORE_THE_PASSWORD.items()
    for program in programs.split("|")
}


def find_in_commands(text: str) -> Iterator[SecretSpan]:
    for start, end in _PROGRAMS.spans(text):
        command = _RULES[text[start : end - 1]].match(text, start)
        group = command.lastindex if command else None
        if command and group and is_secret_quoted(command[group], "password", Certainty.SURELY):
            yield SecretSpan(*command.span(group), "password")
