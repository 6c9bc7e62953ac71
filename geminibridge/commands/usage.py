"""`geminibridge usage`: prints the tokens and costs in the usage file."""

import csv
import json
import sys
from datetime import date, timedelta
from typing import Annotated

import typer

from geminibridge.commands import completion
from geminibridge.commands.output import count_of
from geminibridge.commands.shared import AsJson, load_setup
from geminibridge.commands.usage_tables import print_usage
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.engine.ledger import OWNER, OWNER_NAME
from geminibridge.state.folder import State
from geminibridge.state.usage_by_client import totals_of_client
from geminibridge.state.usage_file import read_launches, read_totals
from geminibridge.state.usage_reports import FIGURE_COLUMNS, GROUP_COLUMNS, Grouping, daily_rows

app = typer.Typer()


def reset_usage_file(state: State) -> None:
    """Sets the usage file aside, but only if it cannot be read."""
    from geminibridge.state.stored_ledger import set_aside
    from geminibridge.state.usage_checkpoint import checkpoint_path

    state.bridges.require_same_release()
    try:
        read_totals(state.usage_file)
    except SetupError:
        kept_as = set_aside(state.usage_file)
        checkpoint_path(state.usage_file).unlink(missing_ok=True)
        print(f"Spending is counted from zero. The old file is {kept_as}.")
    else:
        raise SetupError("The usage file can be read, so it stays. Raise a cap to spend more.")


@app.command(
    epilog="""\b
Examples:
  geminibridge usage --days 7 --by client
  geminibridge usage --client codex --by project"""
)
def usage(
    days: Annotated[int, typer.Option(min=0, max=36_500, help="How far back; 0 for all.")] = 30,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    by: Annotated[Grouping, typer.Option(help="What to group by.")] = "model",
    client: Annotated[
        str | None,
        typer.Option(
            help="Count only this client, or `owner`.",
            metavar="NAME",
            autocompletion=completion.clients,
        ),
    ] = None,
    reset: Annotated[
        bool, typer.Option("--reset", help="Set a usage file that cannot be read aside.")
    ] = False,
) -> None:
    """Print tokens and cost by model, client or project."""
    if as_json and as_csv:
        raise SetupError("Choose one of --json and --csv.")
    setup = load_setup()
    if reset:
        reset_usage_file(setup.state)
        return
    since = str(date.today() - timedelta(days=days - 1)) if days else ""  # noqa: DTZ011
    path = setup.state.usage_file
    totals = read_totals(path, since)
    if client is not None:
        totals = totals_of_client(path, totals, _client_name(setup.state, client), since)
    launches = read_launches(path)
    rows = daily_rows(totals, by, launches)
    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        _print_csv(rows, GROUP_COLUMNS[by])
    elif rows:
        print_usage(rows, by, launches)
    else:
        what = "usage by a launch" if by in ("launch", "project") else "usage"
        print(f"No {what} in the last {count_of(days, 'day')}." if days else f"No {what}.")


def _client_name(state: State, typed: str) -> str:
    """Finds a client that exists, or one that has spent anything before it was revoked."""
    from geminibridge.tools import client_name

    clients = state.clients.all()
    paid = read_totals(state.usage_file).by_client
    names = [client.name for client in clients]
    names += [name for _, name, client_id in paid if client_id != OWNER]
    name = client_name(typed, clients)
    if name.lower() in map(str.lower, names):
        return name
    if name.lower() in (OWNER_NAME, "owner"):
        return OWNER_NAME
    raise SetupError("There is no client of that name. `geminibridge usage --by client` has them.")


def _print_csv(rows: list[Json], group_columns: tuple[str, ...]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("day", *group_columns, *FIGURE_COLUMNS))
    for row in rows:
        writer.writerow([_escape_formula(cell) for cell in row.values()])


def _escape_formula(cell: object) -> object:
    """Puts a quote before a cell that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
