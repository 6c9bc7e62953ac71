"""The tables that `geminibridge usage` prints for people: a total for each group, in 80 columns."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from geminibridge.commands.output import Toned, print_table
from geminibridge.core.conversation import Json
from geminibridge.engine.ledger import dollars
from geminibridge.state.usage_file import LaunchStart
from geminibridge.state.usage_reports import (
    FIGURE_COLUMNS,
    GROUP_COLUMNS,
    UNKNOWN_FOLDER,
    Grouping,
)

_WIDTH = 80
Figures = Mapping[str, float]


def print_usage(rows: list[Json], by: Grouping, launches: Mapping[str, LaunchStart]) -> None:
    """`rows` are the daily ones."""
    groups: dict[tuple[str, ...], Counter[str]] = {}
    total: Counter[str] = Counter()
    for row in rows:
        figures = {column: row[column] or 0 for column in FIGURE_COLUMNS}
        group = tuple(row[column] for column in GROUP_COLUMNS[by])
        groups.setdefault(group, Counter()).update(figures)
        total.update(figures)
    if by == "launch":
        first_days = {row["launch"]: row["day"] for row in reversed(rows)}
        _print_launches(groups, total, launches, first_days)
    else:
        _print_groups(groups, total, by)
    if by in ("launch", "project"):
        print("Only launches are counted. `--by client` has all spending.")
    if total["estimated_usd"]:
        estimated = dollars(total["estimated_usd"])
        print(f"Of the total, {estimated} is an estimate, for requests that came with no counts.")
    if total["unpriced"]:
        print("A + marks a cost that leaves out requests with no known price.")


def _print_groups(groups: Mapping[tuple[str, ...], Figures], total: Figures, by: Grouping) -> None:
    lines: list[list[str | Toned]] = [
        [by.title(), "Requests", "Failed", "In", "Cached", "Out", "Cost"]
    ]
    providers_of_model = Counter(group[-1] for group in groups)
    for group, figures in sorted(groups.items(), key=lambda item: -_cost(item[1])):
        name = _short_path(group[0]) if by == "project" else group[-1]
        if providers_of_model[name] > 1:
            name = "/".join(group)
        lines.append([name, *_figure_cells(figures)])
    lines.append([Toned("Total", "label"), *_figure_cells(total)])
    print_table(lines, "<>>>>>>", width=_WIDTH)


def _print_launches(
    groups: Mapping[tuple[str, ...], Figures],
    total: Figures,
    launches: Mapping[str, LaunchStart],
    first_days: Mapping[str, str],
) -> None:
    lines: list[list[str]] = []
    for (client, launch_id), figures in groups.items():
        started, folder = first_days[launch_id], UNKNOWN_FOLDER  # all that an older release kept
        if launch := launches.get(launch_id):
            started = f"{datetime.fromtimestamp(launch.time).astimezone():%Y-%m-%d %H:%M}"
            folder = _short_path(launch.folder)
        lines.append([started, client, folder, f"{figures['requests']:,}", _cost_cell(figures)])
    heading = ["Started", "Client", "Folder", "Requests", "Cost"]
    last_line: list[str | Toned] = [
        Toned("Total", "label"),
        "",
        "",
        f"{total['requests']:,}",
        _cost_cell(total),
    ]
    print_table([heading, *sorted(lines), last_line], "<<<>>", width=_WIDTH)


def _figure_cells(figures: Figures) -> list[str | Toned]:
    return [
        f"{figures['requests']:,}",
        Toned(f"{figures['failed']:,}", "bad" if figures["failed"] else "plain"),
        _short_count(figures["input_tokens"]),
        f"{figures['cached_tokens'] / (figures['input_tokens'] or 1):.0%}",
        _short_count(figures["output_tokens"]),
        _cost_cell(figures),
    ]


def _cost(figures: Figures) -> float:
    return figures["cost_usd"] + figures["estimated_usd"]


def _cost_cell(figures: Figures) -> str:
    return dollars(_cost(figures)) + ("+" if figures["unpriced"] else "")


def _short_count(count: float) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= 10 * size:
            return f"{count / size:.1f}{letter}"
    return f"{count:,}"


def _short_path(folder: str) -> str:
    with suppress(ValueError, RuntimeError):  # it is not in the home, or there is no home
        return str("~" / Path(folder).relative_to(Path.home()))
    return folder
