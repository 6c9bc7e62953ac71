"""`geminibridge usage`: prints the tokens and costs in the usage file."""

import csv
import json
import sys
from datetime import date, timedelta
from typing import Annotated

import typer

from geminibridge.commands.output import print_table
from geminibridge.commands.shared import load_setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.engine.ledger import dollars
from geminibridge.state.folder import State
from geminibridge.state.usage_file import read_totals
from geminibridge.state.usage_reports import FIGURE_COLUMNS, GROUP_COLUMNS, Grouping, daily_rows

_COUNT_COLUMNS = ("requests", "failed", "input_tokens", "output_tokens")
_SUBCOUNT_COLUMNS = ("cached_tokens", "thinking_tokens")  # parts of the input and of the output
_FIGURE_HEADINGS = (
    "Requests",
    "Failed",
    "Tokens in",
    "Tokens out",
    "Counted",
    "Estimated",
    "Total",
    "Cached",
    "Thinking",
)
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


@app.command()
def usage(
    days: Annotated[int, typer.Option(min=0, max=36_500, help="How far back; 0 for all.")] = 30,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    by: Annotated[Grouping, typer.Option(help="What to group by.")] = "model",
    reset: Annotated[
        bool, typer.Option("--reset", help="Set a usage file that cannot be read aside.")
    ] = False,
) -> None:
    """Print tokens and cost by day, and by model, client or launch."""
    if as_json and as_csv:
        raise SetupError("Choose one of --json and --csv.")
    setup = load_setup()
    if reset:
        reset_usage_file(setup.state)
        return
    since = str(date.today() - timedelta(days=days - 1)) if days else ""  # noqa: DTZ011
    rows = daily_rows(read_totals(setup.state.usage_file, since), by)
    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        _print_csv(rows, GROUP_COLUMNS[by])
    elif rows:
        _print_table(rows, GROUP_COLUMNS[by])
    elif days:
        print(f"No usage in the last {days} days.")
    else:
        print("No usage.")


def _print_csv(rows: list[Json], group_columns: tuple[str, ...]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("day", *group_columns, *FIGURE_COLUMNS))
    for row in rows:
        writer.writerow([_escape_formula(cell) for cell in row.values()])


def _escape_formula(cell: object) -> object:
    """Puts a quote before a cell that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _print_table(rows: list[Json], group_columns: tuple[str, ...]) -> None:
    lines = [["Day", group_columns[-1].title(), *_FIGURE_HEADINGS]]
    for row in rows:
        group = "/".join(row[column] for column in group_columns)
        lines.append([row["day"], group, *_figure_cells(row)])
    total = {column: sum(row[column] or 0 for row in rows) for column in FIGURE_COLUMNS}
    lines.append(["Total", "", *_figure_cells(total)])
    print_table(lines, "<<" + ">" * len(_FIGURE_HEADINGS))


def _figure_cells(row: Json) -> list[str]:
    counted = row["cost_usd"] or 0
    estimated = row["estimated_usd"]
    total = dollars(counted + estimated)
    if row["unpriced"]:
        total += " + unpriced"
    counts = [f"{row[column]:,}" for column in _COUNT_COLUMNS]
    subcounts = [f"{row[column]:,}" for column in _SUBCOUNT_COLUMNS]
    return [*counts, dollars(counted), dollars(estimated), total, *subcounts]
