"""What a launch adds to a tool's settings, and what it refuses."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from geminibridge.system.files import read_user_text, typed_path


@dataclass(frozen=True)
class LaunchRules:
    """How a launch outranks the user's own settings. The head of programs.toml has the fields."""

    note: str = ""  # what it hides, or cannot outrank
    config: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)
    files: dict[str, Any] = field(default_factory=dict)
    removes: str = ""
    paths: dict[str, list[str]] = field(default_factory=dict)
    gathers: list[str] = field(default_factory=list)
    reads: list[str] = field(default_factory=list)
    reads_upward: bool = False
    refuses: str = ""
    defaults: dict[str, list[str]] = field(default_factory=dict)

    def merge_arguments(
        self, launch_arguments: list[str], user_arguments: Sequence[str]
    ) -> list[str]:
        """Puts the launch's arguments and the user's in the order in which the launch's hold."""
        gathered, others = self._split_gathered(user_arguments)
        return [*gathered, *launch_arguments, *others]

    def default_arguments(self, user_arguments: Sequence[str]) -> list[str]:
        """Returns the arguments for what the user has not chosen."""
        defaults: list[str] = []
        for sign_of_a_choice, arguments in self.defaults.items():
            if not self._search(sign_of_a_choice, user_arguments):
                defaults += arguments
        return defaults

    def find_refused(self, user_arguments: Sequence[str]) -> str | None:
        """Says what in the user's arguments or files stops the launch, and where it is."""
        return self._search(self.refuses, user_arguments)

    def path_variables(self) -> dict[str, str]:
        """Returns the variables that name a file of the user's own."""
        return {name: _expand_paths(paths)[0] for name, paths in self.paths.items()}

    def _search(self, pattern: str, user_arguments: Sequence[str]) -> str | None:
        """Says what matches in the user's arguments and files, and where."""
        texts = [("your arguments", argument) for argument in user_arguments]
        texts += [
            (path, read_user_text(Path(path))) for path in self._files_to_search(user_arguments)
        ]
        if not pattern:
            return None
        for place, text in texts:
            if match := re.search(pattern, text):
                return f"`{match[0]}` in {place}"
        return None

    def _files_to_search(self, user_arguments: Sequence[str]) -> list[str]:
        if not self.reads:
            return []
        gathered, _ = self._split_gathered(user_arguments)
        paths = list(self.reads)
        paths += [word.split("=", 1)[-1] for word in gathered]  # an option's value may be a file
        if self.reads_upward:
            paths += [str(folder / name) for folder in Path.cwd().parents for name in self.reads]
        # Unlike pathlib's, this test does not raise for a value that is too long to be a path.
        return [path for path in _expand_paths(paths) if os.path.isfile(path)]  # noqa: PTH113

    def _split_gathered(self, arguments: Sequence[str]) -> tuple[list[str], list[str]]:
        """Returns the options that `gathers` names, with their values, and the other arguments."""
        gathered: list[str] = []
        others: list[str] = []
        words = iter(arguments)
        for word in words:
            if word in self.gathers:  # its value is the next word
                gathered += [word, *islice(words, 1)]
            elif word.startswith(tuple(self.gathers)):  # its value is joined to it
                gathered.append(word)
            elif word == "--":  # no option follows
                others += [word, *words]
            else:
                others.append(word)
        return gathered, others


def _expand_paths(paths: Sequence[str]) -> list[str]:
    """Expands variables and `~`. A path that begins with a variable that is not set is left out."""
    expanded = [os.path.expandvars(path) for path in paths]
    return [str(typed_path(path)) for path in expanded if path and not path.startswith("$")]
