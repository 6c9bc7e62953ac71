"""`geminibridge inspect`: turns the inspector on and off, and prints what it has captured."""

import json
import math
import time
from collections.abc import Iterable, Iterator
from typing import Annotated
from urllib.parse import quote

import typer

from geminibridge.commands import completion
from geminibridge.commands.bridge_api import call_as_owner, require_bridge
from geminibridge.commands.output import print_table, printable, say
from geminibridge.commands.shared import Port, load_setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.state.running_bridges import RunningBridge

app = typer.Typer()

_API_PATH = "/ui/api/inspector"
_TOKEN_SHARE_LABELS = {
    "system": "system text",
    "tools": "tools",
    "history": "history",
    "attachments": "attachments",
}


@app.command()
def inspect(
    request: Annotated[
        str | None, typer.Argument(help="A request's id, or last. Leave it out to list them.")
    ] = None,
    on: Annotated[bool | None, typer.Option("--on/--off", help="Turn it on, or off.")] = None,
    client: Annotated[
        str | None,
        typer.Option(
            help="With --on: only this client.", metavar="NAME", autocompletion=completion.clients
        ),
    ] = None,
    minutes: Annotated[
        float | None, typer.Option(help="With --on: how long; 30 by default.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the raw JSON.")] = False,
    port: Port = None,
) -> None:
    """Keep what tools really send for a while, and show it."""
    has_options_of_on = bool(client) or minutes is not None
    is_missing_on = has_options_of_on and not on
    is_switching_and_showing = on is not None and bool(request)
    if is_missing_on or is_switching_and_showing:
        raise SetupError(
            "Use `inspect --on [--client NAME] [--minutes N]`, `--off`, or `inspect ID`."
        )
    setup = load_setup(port=port)
    bridge = require_bridge(setup)
    if on is None:
        _print_captured(bridge, request, as_json=as_json)
        return
    body = {"on": on, "client": client, "minutes": minutes}
    state = call_as_owner(bridge, "POST", _API_PATH, body)
    print(printable(describe_inspector(state)))
    if client:
        known_names = [known.name.lower() for known in setup.state.clients.all()]
        if client.lower() not in known_names:
            say("No client has that name. `status --requests` shows each caller's.")


def describe_inspector(state: Json) -> str:
    if not state["on"]:
        return "The inspector is off, and holds nothing. `geminibridge inspect --on` turns it on."
    whose = f"the conversations of {state['client']}" if state["client"] else "all conversations"
    return (
        f"The inspector is on. It keeps {whose} in memory, and forgets them in "
        f"{math.ceil(state['seconds_left'] / 60)} min. `geminibridge inspect --off` does that now."
    )


def _print_captured(bridge: RunningBridge, request_id: str | None, *, as_json: bool) -> None:
    """Prints one captured request, or with no id the list of them."""
    path = f"{_API_PATH}/{quote(request_id, safe='')}" if request_id else _API_PATH
    document = call_as_owner(bridge, "GET", path)
    if as_json:
        print(json.dumps(document, indent=2))  # as ASCII, so nothing in it steers a terminal
    elif request_id:
        for line in _report_lines(document):
            print(printable(line))
    else:
        print(printable(describe_inspector(document)))
        rows = [_summary_cells(request) for request in reversed(document["requests"])]
        if rows:
            print_table([["Request", "Time", "Client", "Model", "Outcome"], *rows], "<<<<<")


def _summary_cells(request: Json) -> list[str]:
    when = time.strftime("%H:%M:%S", time.localtime(request["time"]))
    return [
        request["request_id"],
        when,
        request["client"],
        request["model"] or "",
        request["status"],
    ]


def _report_lines(report: Json) -> Iterator[str]:
    yield "  ".join([*_summary_cells(report), report["route"]])
    if report["message"]:
        yield from _section("Error", [report["message"]])
    yield from _section("What the bridge changed", report["changes"] or ["Nothing."])
    if tokens := report["input_tokens"]:
        total = f"{tokens['total']:,}"
        if not tokens["is_counted"]:
            total += ", estimated"
        shares = (f"{label}: about {tokens[name]:,}" for name, label in _TOKEN_SHARE_LABELS.items())
        yield from _section(f"Input tokens: {total}", shares)
    yield from _section("Tools", (tool["name"] for tool in report["tools"]))
    for message in report["messages"]:
        parts = [_describe_part(part) for part in message["parts"]]
        origin = ", added by the bridge" if message["is_from_bridge"] else ""
        yield from _section(message["role"].capitalize() + origin, parts)
    for number, attempt in enumerate(report["attempts"], start=1):
        title = f"Attempt {number}, {attempt['provider']}/{attempt['model']}: {attempt['outcome']}"
        parts = [_describe_part(part) for part in attempt["answer"]]
        yield from _section(title, parts or ["(No answer.)"])
    yield ""
    yield "--json shows what the client sent and got, and each attempt's body and reply."


def _section(title: str, texts: Iterable[str]) -> Iterator[str]:
    """Indents every line of a caller's text, so that none can pass for a heading."""
    lines = [f"  | {line}" for text in texts for line in text.expandtabs().split("\n")]
    if lines:
        yield from ("", title, *lines)


def _describe_part(part: Json) -> str:
    match part["type"]:
        case "call":
            return f"(Calls {part['name']}) {json.dumps(part['arguments'], ensure_ascii=False)}"
        case "result":
            return f"(Result of {part['name']}) {part['text']}"
        case "thought":
            return f"(Thinks) {part['text'].rstrip()}"
    return str(part["text"])
