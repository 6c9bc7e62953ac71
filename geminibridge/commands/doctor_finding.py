"""One line of `doctor`'s report."""

import re
from dataclasses import dataclass
from pathlib import Path

from geminibridge.commands.output import Toned
from geminibridge.core.secrets import redact

_PROJECT_OR_ACCOUNT = re.compile(
    r"(projects/|project[_ ](?:number|id)[:=] ?|project=|project '?(?=\S*[\d-])|api_key:)[\w-]+"
    r"|[\w.+-]+@[a-z][\w-]*\.[\w.-]+"
)


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str
    passed: bool

    def to_line(self) -> tuple[Toned, str]:
        """Returns the verdict and the rest of a line, which is fit to paste into a bug report."""
        verdict = Toned("ok  ", "good") if self.passed else Toned("FIX ", "bad")
        return verdict, f" {self.topic}: {_hide_private_names(self.text)}"


def ok(topic: str, text: str) -> Finding:
    return Finding(topic, text, passed=True)


def fix(topic: str, advice: str | Exception) -> Finding:
    return Finding(topic, str(advice), passed=False)


def _hide_private_names(text: str) -> str:
    """Hides the home folder, secrets, projects and accounts."""
    home = str(Path.home())
    if len(home) > 1:  # "/" would match every path
        text = re.sub(re.escape(home) + r"(?=[/\\])", "~", text)
    return _PROJECT_OR_ACCOUNT.sub(r"\1[hidden]", redact(text))
