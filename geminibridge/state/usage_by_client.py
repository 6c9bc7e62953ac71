"""Narrows the usage file's totals to one client."""

from pathlib import Path

from geminibridge.engine.ledger import Account, Totals, UsageTotals, payer_name
from geminibridge.state.usage_file import read_totals_by_model

_UNKNOWN = "unknown"


def totals_of_client(path: Path, all_totals: UsageTotals, name: str, since: str) -> UsageTotals:
    """A client that was revoked and made again under its name counts as one."""
    by_client = {
        (day, client, client_id): totals
        for (day, client, client_id), totals in all_totals.by_client.items()
        if payer_name(client, client_id).lower() == name.lower()
    }
    by_launch = {
        (day, client, launch): totals
        for (day, client, launch), totals in all_totals.by_launch.items()
        if client.lower() == name.lower()
    }
    by_model = read_totals_by_model(path, {client_id for _, _, client_id in by_client}, since)
    return UsageTotals(by_model | _remainders(by_client, by_model), by_client, by_launch)


def _remainders(
    by_client: dict[Account, Totals], by_model: dict[Account, Totals]
) -> dict[Account, Totals]:
    """Returns what no attempt's row accounts for, so that both tables add up to the same.

    That is a request that was never sent, or one from before attempts had their client's id.
    """
    left: dict[str, Totals] = {}
    for table, sign in ((by_client, 1), (by_model, -1)):
        for (day, _, _), totals in table.items():
            left[day] = left.get(day, Totals()).plus(totals, sign)
    return {
        (day, _UNKNOWN, _UNKNOWN): totals
        for day, totals in left.items()
        if totals.requests > 0 or totals.charged_usd > 1e-9
    }
