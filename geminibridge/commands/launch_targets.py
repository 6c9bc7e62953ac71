"""What a launch runs: a tool that the bridge knows, or any command."""

from collections.abc import Sequence
from pathlib import Path

from geminibridge import tools
from geminibridge.commands import model_names, shell
from geminibridge.commands.output import say
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.state.client import Client
from geminibridge.system.programs import find_program


class KnownTool:
    """`launch TOOL -- ARGUMENTS`. Making one raises unless the tool may be started so."""

    # An agent manages its own context, so whatever its client's setting is, it is never cut.
    default_whole_history: bool | None = True

    def __init__(self, typed_name: str, arguments: list[str]) -> None:
        self._typed_name = typed_name
        self._arguments = arguments
        self._tool = _require_tool(typed_name)
        self.program = _require_program_of(self._tool)
        self.rules = self._tool.launch
        if refused := self.rules.find_refused(arguments):
            raise SetupError(
                f"{self._tool.title} was not started: with {refused}, it could send your "
                "conversation or secret past the bridge. Remove that. To pick a model, put "
                "--model before `--`."
            )

    def client_name(self, existing: Sequence[Client]) -> str:
        return tools.client_name_to_launch(self._typed_name, existing)

    def check_model(self, setup: Setup, model: str) -> None:
        if problem := model_names.route_problem(model_names.router_for(setup), self._tool, model):
            raise SetupError(problem)

    def prepare(self, template_vars: tools.TemplateVars, folder: Path) -> tools.LaunchPlan:
        """Writes the tool's files, and tells the user what the launch hides or cannot outrank."""
        plan = self._tool.plan_launch(template_vars, folder, self._arguments)
        tools.write_files(folder, plan.files)
        self._tool.write_kept_files(template_vars)
        if self.rules.note:
            say(f"{self._tool.title}: {self.rules.note}")
        return plan

    def how_to_resume(self, options: list[str], conversation_id: str | None) -> list[str]:
        """Returns the lines that tell how to go on with the conversation, if the tool can."""
        rules = self._tool.resume
        if not rules.can_resume(self._arguments):
            return []
        arguments = rules.arguments(self._arguments, conversation_id)
        command = ["geminibridge", "launch", self._typed_name, *options, "--", *arguments]
        line = f"To resume on Gemini: {shell.command(command)}"
        if rules.lacks_prompt(arguments):
            return ["Add your next prompt to the end of the line below.", line]
        return [line]


class AnyCommand:
    """`launch -- COMMAND`. It gets the variables that the usual SDKs read."""

    default_whole_history: bool | None = None  # its client's setting counts

    def __init__(self, command: list[str]) -> None:
        name, *self._arguments = command
        program = find_program(name)
        if not program:
            raise SetupError(
                f"There is no program {name!r} that can be run. Check its name, PATH and its "
                "permissions."
            )
        self.program = program
        self.rules = tools.LaunchRules()

    def client_name(self, existing: Sequence[Client]) -> str:
        return "launch"  # all such commands share one client

    def check_model(self, setup: Setup, model: str) -> None:
        """Accepts any model, since what the command needs of it is unknown."""

    def prepare(self, template_vars: tools.TemplateVars, folder: Path) -> tools.LaunchPlan:
        return tools.LaunchPlan(tools.sdk_variables(template_vars), self._arguments, files={})

    def how_to_resume(self, options: list[str], conversation_id: str | None) -> list[str]:
        return []


LaunchTarget = KnownTool | AnyCommand


def _require_tool(name: str) -> tools.Integration:
    if tool := tools.find_to_launch(name):
        return tool
    known = ", ".join(tool.name for tool in tools.launchable())
    raise SetupError(
        f"There is no tool {name!r}. Use one of: {known}. "
        "`geminibridge launch -- COMMAND` runs any other program."
    )


def _require_program_of(tool: tools.Integration) -> str:
    if not tool.program:
        raise SetupError(
            f"{tool.title} cannot be launched. `geminibridge connect {tool.name}` prints its "
            "settings, and `geminibridge launch -- COMMAND` runs any program."
        )
    if program := find_program(tool.program):
        return program
    raise SetupError(
        f"{tool.title} is not installed: there is no `{tool.program}` on PATH. "
        f"Install it with:\n  {tool.install}"
    )
