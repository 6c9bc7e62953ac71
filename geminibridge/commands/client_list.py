"""The tables of `geminibridge client list`."""

import time
from datetime import date
from pathlib import Path

from geminibridge.commands.output import count_of, print_table
from geminibridge.engine.ledger import dollars
from geminibridge.policy.limits import HistoryLimits
from geminibridge.state.client import Client, ClientSecret
from geminibridge.state.client_tokens import ClientTokens
from geminibridge.state.usage_file import read_totals
from geminibridge.state.usage_reports import Spending, spending_by_payer

_SECONDS_BY_UNIT = {"day": 86_400, "hour": 3600, "minute": 60}


def print_clients(clients: list[Client], usage_file: Path, history_limits: HistoryLimits) -> None:
    today = date.today()  # noqa: DTZ011
    clients_by_id = {client.id: client for client in clients}
    this_month = read_totals(usage_file, since=str(today.replace(day=1)))
    payers = spending_by_payer(this_month, {client.id: client.name for client in clients}, today)
    if not payers:
        print("No clients yet. Run `geminibridge connect TOOL` or `geminibridge client add NAME`.")
        return
    lines = [["Client", "History", "Today", "This month", "Model"]]
    for payer in payers:
        lines.append(_payer_row(payer, clients_by_id.get(payer["id"]), history_limits))
    lines.append(["Total", "", _spent_today(payers), _spent_this_month(payers), ""])
    print_table(lines, "<<>><")


def _payer_row(payer: Spending, client: Client | None, history_limits: HistoryLimits) -> list[str]:
    if client is None:  # the owner's token, or a revoked client
        return [payer["name"], "", _spent_today([payer]), _spent_this_month([payer]), ""]
    if client.is_monitor:
        return [f"{client.name} (monitor)", "", "", "", ""]
    marks = ["unmasked"] if client.mask_secrets is False else []
    if client.tier == "flex":
        marks.append("flex")
    return [
        f"{client.name} ({', '.join(marks)})" if marks else client.name,
        "whole" if history_limits.sends_whole_history(client.whole_history) else "window",
        _with_cap(_spent_today([payer]), client.daily_usd),
        _with_cap(_spent_this_month([payer]), client.monthly_usd),
        client.model or "",
    ]


def _spent_today(payers: list[Spending]) -> str:
    amount = dollars(sum(payer["spent_today"] for payer in payers))
    has_unpriced = any(payer["unpriced_today"] for payer in payers)
    return f"{amount} + unpriced" if has_unpriced else amount


def _spent_this_month(payers: list[Spending]) -> str:
    amount = dollars(sum(payer["spent_this_month"] for payer in payers))
    has_unpriced = any(payer["unpriced_this_month"] for payer in payers)
    return f"{amount} + unpriced" if has_unpriced else amount


def _with_cap(spent: str, cap: float | None) -> str:
    return spent if cap is None else f"{spent} of {dollars(cap)}"


def print_secrets(tokens: ClientTokens) -> None:
    rows = [
        _secret_row(client, secret, tokens.last_use(secret))
        for client in tokens.all()
        for secret in client.live_secrets()
    ]
    if rows:
        print()
        print_table([["Secret", "Client", "Made", "Last used", "Ends", "Token"], *rows], "<<<<<<")


def _secret_row(client: Client, secret: ClientSecret, last_use: float | None) -> list[str]:
    made = "unknown" if secret.made is None else _time_ago(secret.made)
    if last_use is not None:
        last_used = _time_ago(last_use)
    elif secret.made:
        last_used = "never"
    else:
        last_used = "unknown"  # the release that made it recorded no uses
    ends = f"with launch {secret.lasts_for.pid}" if secret.lasts_for else "when revoked"
    hint = f"gb-...{secret.ends_in}" if secret.ends_in else "unknown"
    return [secret.id, client.name, made, last_used, ends, hint]


def _time_ago(moment: float) -> str:
    elapsed = time.time() - moment
    for unit, seconds in _SECONDS_BY_UNIT.items():
        if elapsed >= seconds:
            return f"{count_of(int(elapsed / seconds), unit)} ago"
    return "just now"
