"""The arguments with which a launched tool goes on with its conversation."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain


@dataclass(frozen=True)
class ResumeRules:
    """The head of programs.toml has the fields. Each pattern must match a whole word."""

    last: list[str] = field(default_factory=list)
    by_id: list[str] = field(default_factory=list)
    id_header: str = ""
    side_request: dict[str, str] = field(default_factory=dict)
    unsaved: str = ""
    switches: str = ""
    lists: str = ""
    drops: str = ""
    keeps: str = ""
    needs_prompt: str = ""

    def arguments(self, typed: Sequence[str], conversation_id: str | None) -> list[str]:
        """Returns what the user typed, without its prompt, and then what resumes."""
        kept = [word for group in self._groups(typed) if self._is_kept(group[0]) for word in group]
        if conversation_id and self.by_id:
            return [*kept, *self.by_id, conversation_id]
        return [*kept, *self.last]

    def can_resume(self, typed: Sequence[str]) -> bool:
        return bool(self.last) and not any(_matches(self.unsaved, word) for word in typed)

    def lacks_prompt(self, arguments: Sequence[str]) -> bool:
        return any(_matches(self.needs_prompt, word) for word in arguments)

    def _groups(self, words: Sequence[str]) -> Iterator[list[str]]:
        """Yields each option with its values, and each other word by itself."""
        group: list[str] = []
        for word in chain.from_iterable(map(self._split_switches, words)):
            if word == "--":  # only a prompt follows
                break
            if group and not _is_option(word) and self._takes_another_value(group):
                group.append(word)
                continue
            if group:
                yield group
            group = [word]
        if group:
            yield group

    def _split_switches(self, word: str) -> list[str]:
        """Reads -pc as -p and -c."""
        letters = [f"-{letter}" for letter in word[1:]]
        is_bundle = word.startswith("-") and all(_matches(self.switches, flag) for flag in letters)
        return letters if letters and is_bundle and not _matches(self.switches, word) else [word]

    def _takes_another_value(self, group: list[str]) -> bool:
        option = group[0]
        if not _is_option(option) or "=" in option or _matches(self.switches, option):
            return False
        has_joined_value = not option.startswith("--") and len(option) > len("-xy")
        return _matches(self.lists, option) or (len(group) == 1 and not has_joined_value)

    def _is_kept(self, word: str) -> bool:
        if _is_option(word):
            return not _matches(self.drops, word.partition("=")[0])
        return _matches(self.keeps, word)


def _is_option(word: str) -> bool:
    return bool(re.match(r"--?[A-Za-z][\w.-]*(=|\Z)", word))


def _matches(pattern: str, word: str) -> bool:
    return bool(pattern and re.fullmatch(pattern, word, re.VERBOSE | re.DOTALL))
