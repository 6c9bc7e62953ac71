"""The settings that are in force at one moment."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pydantic import SecretStr

from geminibridge.config.errors import ConfigError
from geminibridge.config.sources import DEFAULT_SOURCE, SHELL, FoundValue
from geminibridge.settings import Settings


@dataclass(frozen=True)
class PrintedKey:
    """What GEMINI_API_KEY_COMMAND last gave: a key, or why there is none. Neither until it runs."""

    value: str = field(default="", repr=False)
    problem: str = ""


@dataclass(frozen=True)
class Snapshot:
    """The checked settings at one moment, and where each came from."""

    settings: Settings
    # By name, the one that counts first. It has the variables that providers declare too.
    found: Mapping[str, Sequence[FoundValue]]
    mistakes: Sequence[ConfigError]  # whoever is about to spend must stop at these
    warnings: Sequence[str]
    passed_over: Sequence[str]  # tells of each value that would lead back to the bridge
    key_problem: str = ""  # why GEMINI_API_KEY_COMMAND gave no key

    def with_printed_key(self, printed: PrintedKey) -> "Snapshot":
        """Where the command is set, its key takes the place of any GEMINI_API_KEY."""
        if not self.settings.gemini_api_key_command:
            return self
        found = [FoundValue(printed.value, "GEMINI_API_KEY_COMMAND")] if printed.value else []
        key = SecretStr(printed.value) if printed.value else None
        return replace(
            self,
            settings=self.settings.model_copy(update={"gemini_api_key": key}),
            found={**self.found, "GEMINI_API_KEY": found},
            key_problem=printed.problem,
        )

    def values(self, names: Iterable[str]) -> dict[str, str]:
        """Returns the text in force for those of the names that are set."""
        return {name: self.found[name][0].value for name in names if self.found.get(name)}

    def source_of(self, name: str) -> str | None:
        return self.found[name][0].source if self.found.get(name) else None

    def mistakes_outside_shell(self, in_shell_too: Collection[str] = ()) -> list[ConfigError]:
        """Leaves out the shell's mistakes, which may be another program's, but for these names."""
        return [
            mistake
            for mistake in self.mistakes
            if mistake.source != SHELL or mistake.name in in_shell_too
        ]

    def mistake(self, name: str, rule: str) -> ConfigError:
        """Makes the error for a setting that breaks a rule. It names the value's source."""
        return ConfigError(name, self.source_of(name) or DEFAULT_SOURCE, rule)
