"""One tool, and the settings that connect or launch it."""

import json
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from geminibridge.core.errors import SetupError
from geminibridge.core.secrets import digest
from geminibridge.system.files import private_folder, write_private
from geminibridge.tools.launch_rules import LaunchRules
from geminibridge.tools.resuming import ResumeRules
from geminibridge.tools.template_vars import TemplateVars
from geminibridge.tools.templates import render, render_text, render_texts

# With -P, no file in the project can take the module's place.
_STATUS_LINE = [Path(sys.executable).as_posix(), "-P", "-m", "geminibridge.commands.status_line"]


@dataclass(frozen=True)
class LaunchPlan:
    """What starts a tool."""

    variables: dict[str, str]
    arguments: list[str]
    files: dict[str, str]  # by name, relative to the launch's folder


@dataclass(frozen=True)
class Integration:
    """One tool. The head of programs.toml explains the fields."""

    name: str
    title: str
    where: str
    checked: str
    settings: str = "<EXPORTS>\n"
    variables: dict[str, str] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Any] = field(default_factory=dict)
    kept_files: dict[str, Any] = field(default_factory=dict)
    is_agent: bool = False  # it needs a model that calls its tools
    hides_model: bool = False  # its settings have a neutral name, so --model pins its client
    program: str = ""  # empty if it cannot be launched
    install: str = ""
    always_retries: list[int] = field(default_factory=list)  # these statuses
    user_agent: str = ""  # how it starts
    launch: LaunchRules = field(default_factory=LaunchRules)
    resume: ResumeRules = field(default_factory=ResumeRules)

    @property
    def names_model(self) -> bool:
        """Whether the settings to paste say which model to use."""
        with_one_model = self.render_settings(TemplateVars(url="", secret="", model="a"))
        with_another = self.render_settings(TemplateVars(url="", secret="", model="b"))
        return with_one_model != with_another

    def render_settings(self, template_vars: TemplateVars) -> str:
        """Returns the settings for the user to paste."""
        values = self._placeholder_values(template_vars)
        exports = [_export_command(name, value) for name, value in values["<VARIABLES>"].items()]
        values["<EXPORTS>"] = "\n".join(exports)
        values["<CONFIG_FILE>"] = json.dumps(values["<CONFIG>"], indent=2)
        return render_text(self.settings, values)

    def write_own_files(self, template_vars: TemplateVars) -> None:
        """Writes the files that the settings to paste name, into the state folder."""
        values = self._placeholder_values(template_vars)
        write_files(Path(values["<FOLDER>"]), render_texts(self.files, values))
        self.write_kept_files(template_vars)

    def write_kept_files(self, template_vars: TemplateVars) -> None:
        """Writes the files that are the same for every launch and every model."""
        values = self._placeholder_values(template_vars)
        write_files(Path(values["<KEPT>"]), render_texts(self.kept_files, values))

    def plan_launch(
        self, template_vars: TemplateVars, folder: Path, user_arguments: Sequence[str] = ()
    ) -> LaunchPlan:
        """Returns what starts the tool, once the caller has written its files into `folder`."""
        values = self._placeholder_values(template_vars, folder)
        values["<CONFIG>"].update(render(self.launch.config, values))
        values["<VARIABLES>"].update(render_texts(self.launch.variables, values))
        own_arguments = [*self.launch.arguments, *self.launch.default_arguments(user_arguments)]
        launch_arguments = [render_text(argument, values) for argument in own_arguments]
        return LaunchPlan(
            variables=values["<VARIABLES>"] | self.launch.path_variables(),
            arguments=self.launch.merge_arguments(launch_arguments, user_arguments),
            files=render_texts(self.files | self.launch.files, values),
        )

    def _placeholder_values(
        self, template_vars: TemplateVars, launch_folder: Path | None = None
    ) -> dict[str, Any]:
        kept = template_vars.state / "tools" / self.name
        # Settings that were pasted earlier, for another model or bridge, keep their own files.
        variant = digest(f"{template_vars.url} {template_vars.model}").hex()[:8]
        folder = str(launch_folder or kept.with_name(f"{self.name}-{variant}"))
        values = template_vars.by_placeholder() | {
            "<KEPT>": str(kept),
            "<FOLDER>": folder,
            "<ESCAPED_FOLDER>": json.dumps(folder, ensure_ascii=False)[1:-1],
            "<STATUS_LINE>": shlex.join(_STATUS_LINE),
        }
        values["<CONFIG>"] = render(self.config, values)
        values["<VARIABLES>"] = render_texts(self.variables, values)
        return values


def _export_command(name: str, value: str) -> str:
    escaped = value.replace("'", r"'\''")
    return f"export {name}='{escaped}'"


def write_files(folder: Path, texts: Mapping[str, str]) -> None:
    """Writes each text under its name, in files and folders that only the owner can open."""
    try:
        for name, text in texts.items():
            path = folder / name
            for parent in (folder.parent, folder, path.parent):
                private_folder(parent)
            write_private(path, text)
    except OSError as error:
        raise SetupError(f"Cannot write to {folder}: {error.strerror}. Mend that first.") from None
