"""`geminibridge launch`: runs a tool connected to the bridge, and edits none of its files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from geminibridge import tools
from geminibridge.commands import completion, launch_bridge, model_names
from geminibridge.commands.foreground import exit_as, run_in_foreground
from geminibridge.commands.launch_caps import read_local_caps
from geminibridge.commands.launch_environment import build_tool_environment
from geminibridge.commands.launch_summary import closing_line, find_outcome
from geminibridge.commands.launch_targets import AnyCommand, KnownTool, LaunchTarget
from geminibridge.commands.output import print_table, printable, say
from geminibridge.commands.shared import Tier, WholeHistory, load_setup_quietly, model_option
from geminibridge.commands.status_line import RECORD_VARIABLE
from geminibridge.config.setup import Setup
from geminibridge.core.caller import SpendLimits
from geminibridge.core.errors import SetupError
from geminibridge.state import launch_record
from geminibridge.state.client_settings import ClientTier, LaunchSettings
from geminibridge.state.client_tokens import pinned_model, secret_id
from geminibridge.system.programs import find_program
from geminibridge.vendors import DEFAULT_MODEL

app = typer.Typer()


@dataclass(frozen=True)
class _LaunchOptions:
    """The options before `--`. None is one that was not given."""

    model: str | None
    max_usd: str | None
    whole_history: bool | None
    tier: ClientTier | None

    def to_repeat(self) -> list[str]:
        """Returns the options for a launch that resumes this one."""
        words = []
        if self.model:
            words += ["--model", self.model]
        if self.max_usd:
            words += ["--max-usd", self.max_usd]
        if self.whole_history is not None:
            words.append("--whole-history" if self.whole_history else "--no-whole-history")
        if self.tier:
            words += ["--tier", self.tier]
        return words


class _CommandWithToolArguments(TyperCommand):
    """Sets aside what follows `--`, since `launch aider` is not `launch -- aider`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["arguments"] = args[end + 1 :]
        return super().parse_args(ctx, args[:end])


@app.command(
    cls=_CommandWithToolArguments,
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    epilog="""\b
Examples:
  geminibridge launch claude
  geminibridge launch --max-usd 2 codex -- exec "Fix the tests"
  geminibridge launch -- python my_script.py""",
)
def launch(
    context: typer.Context,
    tool: Annotated[
        str | None,
        typer.Argument(
            help="Leave it out to list them.", autocompletion=completion.launchable_tools
        ),
    ] = None,
    model: Annotated[str | None, model_option("The model for the tool to use.")] = None,
    whole_history: WholeHistory = None,
    max_usd: Annotated[
        str | None, typer.Option(help="The most that this run may spend.", metavar="N")
    ] = None,
    tier: Tier = None,
) -> None:
    """Run a coding tool, or any command, on Gemini."""
    is_unknown_option = tool is not None and tool.startswith("-")
    if context.args or is_unknown_option:
        raise SetupError(
            "`launch` takes one tool and its own options. Put the rest after `--`: "
            "`geminibridge launch TOOL -- ARGUMENTS`, or `geminibridge launch -- COMMAND`."
        )
    arguments = context.meta["arguments"]
    if not tool and not arguments:
        _print_tools()
        return
    local = load_setup_quietly()
    target = KnownTool(tool, arguments) if tool else AnyCommand(arguments)
    exit_as(_run(local, target, _LaunchOptions(model, max_usd, whole_history, tier)))


def _print_tools() -> None:
    print("Run `geminibridge launch TOOL` with one of these:\n")
    rows = [
        [tool.name, tool.title, "installed" if find_program(tool.program) else tool.install]
        for tool in tools.launchable()
    ]
    print_table([["Tool", "Name", "Installed, or how to install it"], *rows], "<<<")


def _run(local: Setup, target: LaunchTarget, options: _LaunchOptions) -> int:
    """Runs the target to its end, and returns its exit status as Popen gives it.

    `local` is the setup as this shell and folder see it, which need not be the bridge's.
    """
    model_names.check_model_option(options.model)
    has_lasting_bridge = any(not bridge.for_launches for bridge in local.state.bridges.all())
    setup = local if has_lasting_bridge else launch_bridge.load_on_demand_setup(local.state)
    secret_settings = _secret_settings(target, options, read_local_caps(local))
    clients = setup.state.clients.all()
    client_name = target.client_name(clients)
    model = pinned_model(client_name, clients) or options.model or DEFAULT_MODEL
    target.check_model(setup, model)

    with launch_bridge.temporary_secret(setup.state, client_name, secret_settings) as secret:
        bridge, status = launch_bridge.find_or_start(local, secret, options.model)
        say(*filter(None, [status["detour"], status["problem"]]))
        template_vars = model_names.template_vars_for(setup, bridge.url, secret, model)
        if warning := model_names.unknown_model_warning(model_names.router_for(setup), model):
            say(warning)
        folder = setup.state.launch_folder / secret_id(secret)
        plan = target.prepare(template_vars, folder)
        tools.write_files(folder, {launch_record.FILE_NAME: json.dumps(status["record"])})
        variables = plan.variables | {RECORD_VARIABLE: str(folder / launch_record.FILE_NAME)}
        environment = build_tool_environment(
            [local, setup], variables, bridge.url, target.rules.removes
        )
        exit_status = run_in_foreground(target.program, plan.arguments, environment)
        outcome = find_outcome(setup.state, bridge.url, secret)
        say(closing_line(client_name, outcome))

    if outcome.totals is None or outcome.totals.requests:
        say(*target.how_to_resume(options.to_repeat(), outcome.record.conversation_id))
    elif not outcome.last_failure:
        say("No request reached a model. If the tool did answer, it went past the bridge.")
    return exit_status


def _secret_settings(
    target: LaunchTarget, options: _LaunchOptions, local_caps: SpendLimits
) -> LaunchSettings:
    whole_history = options.whole_history
    if whole_history is None:
        whole_history = target.default_whole_history
    return LaunchSettings(
        whole_history=whole_history,
        tier=options.tier,
        folder=printable(str(Path.cwd())),
        max_usd=options.max_usd,
        daily_budget_usd=local_caps.daily,
        monthly_budget_usd=local_caps.monthly,
    )
