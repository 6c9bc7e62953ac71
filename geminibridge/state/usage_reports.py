"""Turns the ledger's totals into the rows of a report."""

from collections.abc import Mapping
from datetime import date
from typing import Literal, TypedDict

from geminibridge.core.conversation import Json
from geminibridge.engine.budget import span_of
from geminibridge.engine.ledger import OWNER, Totals, UsageTotals, payer_name
from geminibridge.state.usage_file import LaunchStart

Grouping = Literal["model", "client", "launch", "project"]
UNKNOWN_FOLDER = "(unknown)"
GROUP_COLUMNS: dict[Grouping, tuple[str, ...]] = {
    "model": ("provider", "model"),
    "client": ("client",),
    "launch": ("client", "launch"),
    "project": ("project",),
}
FIGURE_COLUMNS = tuple(name.replace("charged_usd", "estimated_usd") for name in Totals._fields)


class Spending(TypedDict):
    """What one payer was charged, and how many of its attempts had no known price."""

    id: str
    name: str
    spent_today: float
    unpriced_today: int
    spent_this_month: float
    unpriced_this_month: int


def daily_rows(
    usage_totals: UsageTotals,
    by: Grouping = "model",
    launches: Mapping[str, LaunchStart] | None = None,
) -> list[Json]:
    """Lists the totals as rows of a day, the grouping's columns and `FIGURE_COLUMNS`.

    `cost_usd` is what the upstreams' counts come to, and `estimated_usd` what the caps add to that.
    """
    columns = ("day", *GROUP_COLUMNS[by], *FIGURE_COLUMNS)
    rows = []
    for group, totals in sorted(_group_totals(usage_totals, by, launches or {}).items()):
        cost = None if totals.cost_usd is None else round(totals.cost_usd, 8)
        estimated = round(totals.charged_usd - (totals.cost_usd or 0), 8)
        estimated = float(estimated) if estimated > 0 else 0.0  # never -0.0
        figures = totals._replace(cost_usd=cost, charged_usd=estimated)
        if any(figures):  # a booking that was taken back leaves a row of zeros
            rows.append(dict(zip(columns, (*group, *figures), strict=True)))
    return rows


def _group_totals(
    usage_totals: UsageTotals, by: Grouping, launches: Mapping[str, LaunchStart]
) -> Mapping[tuple[str, ...], Totals]:
    """Returns the totals by day and by the grouping's columns."""
    tables = {
        "model": usage_totals.by_model,
        "client": usage_totals.by_client,
        "launch": usage_totals.by_launch,
        "project": usage_totals.by_launch,
    }
    groups: dict[tuple[str, ...], Totals] = {}
    for account, totals in tables[by].items():
        group: tuple[str, ...] = account
        if by == "client":
            day, name, client_id = account
            group = (day, payer_name(name, client_id))
        elif by == "project":
            day, _, launch_id = account
            group = (day, launches[launch_id].folder if launch_id in launches else UNKNOWN_FOLDER)
        groups[group] = groups.get(group, Totals()).plus(totals)
    return groups


def spending_by_payer(
    usage_totals: UsageTotals, client_names: Mapping[str, str], today: date
) -> list[Spending]:
    """Lists what each payer was charged today and this month, so that the rows add up to all.

    `client_names` has the names by id. Revoked clients and the owner's token follow them, if they
    have spent anything this month.
    """
    other_names = {
        client_id: f"{name} (revoked)"
        for _, name, client_id in usage_totals.by_client
        if client_id != OWNER and client_id not in client_names
    }
    other_names[OWNER] = "The owner's token"
    day = span_of("daily", today)
    month = span_of("monthly", today)

    def count_unpriced(span: tuple[date, date], client_id: str) -> int:
        return sum(totals.unpriced for totals in usage_totals.between(*span, client_id))

    rows = []
    for client_id, name in {**client_names, **other_names}.items():
        row = Spending(
            id=client_id,
            name=name,
            spent_today=usage_totals.spent(*day, client_id),
            unpriced_today=count_unpriced(day, client_id),
            spent_this_month=usage_totals.spent(*month, client_id),
            unpriced_this_month=count_unpriced(month, client_id),
        )
        has_spent = row["spent_this_month"] or row["unpriced_this_month"]
        if client_id in client_names or has_spent:
            rows.append(row)
    return rows
