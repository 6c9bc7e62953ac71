"""`geminibridge models`: each name, where it leads, what it costs, and whether it has quota."""

import json

import typer

from geminibridge.commands.bridge_api import call_as_owner
from geminibridge.commands.output import Toned, print_table, say
from geminibridge.commands.shared import AsJson, Port, load_setup
from geminibridge.commands.status import describe_state
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json

app = typer.Typer()


@app.command()
def models(as_json: AsJson = False, port: Port = None) -> None:
    """List the models, with their prices and quotas."""
    rows = _fetch_rows(load_setup(port=port))
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    heading = ["Name", "Leads to", "Context", "In", "Out", "Quota"]
    print_table([heading, *map(_cells, rows)], "<<>>><")
    say("", "In and Out are USD for a million tokens of text.")
    if not any(row["quota"] for row in rows):
        say("No bridge is running, so no quota is known.")


def _fetch_rows(setup: Setup) -> list[Json]:
    if bridge := setup.running_bridge:
        return list(call_as_owner(bridge, "GET", "/ui/api/models")["models"])
    from geminibridge.commands.model_names import router_for
    from geminibridge.server.model_list import list_models

    return [dict(row) for row in list_models(router_for(setup), is_running=False)]


def _cells(row: Json) -> list[str | Toned]:
    is_alias = row["name"] != row["model"]
    return [
        row["name"],
        f"{row['provider']}/{row['model']}" if is_alias else row["provider"],
        f"{row['context_tokens']:,}",
        *("?" if usd is None else f"{usd:.2f}" for usd in (row["input_usd"], row["output_usd"])),
        _quota_cell(row),
    ]


def _quota_cell(row: Json) -> Toned:
    if not row["quota"]:
        return Toned("?")
    text, tone = describe_state(row["quota"])
    return Toned(f"{text}; {row['fallback']} answers" if row["fallback"] else text, tone)
