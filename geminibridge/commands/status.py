"""`geminibridge status`: what each running bridge says of itself."""

import time
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

import typer

from geminibridge.commands.bridge_api import call_as_owner, require_bridge
from geminibridge.commands.inspector import describe_inspector
from geminibridge.commands.output import printable
from geminibridge.commands.shared import Port, load_setup
from geminibridge.core.conversation import Json
from geminibridge.core.trace import describe_masked
from geminibridge.engine.ledger import dollars
from geminibridge.state.running_bridges import RunningBridge

LabelledLine = tuple[str, str]
app = typer.Typer()


@app.command()
def status(
    requests: Annotated[
        bool, typer.Option("--requests", help="Also list recent requests.")
    ] = False,
    port: Port = None,
) -> None:
    """Show each running bridge, and exit with 1 if one is not ready."""
    setup = load_setup(port=port)
    first = require_bridge(setup)
    bridges = [first]
    if not port:
        bridges += [bridge for bridge in setup.state.bridges.all() if bridge != first]
    exit_status = 0
    for bridge in bridges:
        if bridge is not first:
            print()
        report = call_as_owner(bridge, "GET", "/ui/api/status")
        for label, text in (*_summary_lines(bridge, report), *_detail_lines(report)):
            print(f"{label:<8}{text}")
        if requests:
            _print_requests(report["recent"])
        if not report["ready"]:
            exit_status = 1
    raise typer.Exit(exit_status)


def _summary_lines(bridge: RunningBridge, report: Json) -> Iterator[LabelledLine]:
    uptime = timedelta(seconds=report["uptime_seconds"])
    description = f"{report['version']} at {bridge.url}, up {uptime}"
    if bridge.demo:
        description += " (demo)"
    if bridge.for_launches:
        description += " (for launches)"
    yield "Bridge", description
    yield "Ready", "yes" if report["ready"] else f"no. {report['message']}"
    queue = report["queue"]
    load = (
        f"{queue['active_requests']} of {queue['max_concurrent']} slots busy, "
        f"{queue['queued_requests']} waiting, {queue['total_processed']} done, "
        f"average wait {queue['average_wait_time_ms']} ms"
    )
    yield "Queue", load
    yield "Files", report["settings_files"]
    yield "Models", ", ".join(report["models"])


def _detail_lines(report: Json) -> Iterator[LabelledLine]:
    for worker in report["workers"]:
        process = f"{worker['provider']}, process {worker['pid']}, {worker['state']}"
        yield (
            "Worker",
            f"{process}, {worker['served']} served, {worker['memory_bytes'] // 2**20} MB",
        )
    for key in report["keys"]:
        until = f" until {key['until']}" if key["until"] else ""
        yield "Key", f"{key['key']}, {key['model']}: {key['state']}{until}"
    yield from _fallback_and_wait_lines(report["recent"])
    masking = report["masking"]
    masked = describe_masked(masking["masked"]) or "none"
    yield (
        "Secrets",
        f"masking is {'on' if masking['on'] else 'off'}; masked so far: {masked}",
    )
    for cap in report["budgets"]:
        spent = f"{dollars(cap['spent'])} of {dollars(cap['cap'])}"
        yield "Cap", f"{cap['name']}: {spent}, until {cap['resets']}"
    if report["inspector"]["on"]:
        yield "Inspect", printable(describe_inspector(report["inspector"]))
    for warning in report["warnings"]:
        yield "Warning", warning


def _fallback_and_wait_lines(recent: list[Json]) -> Iterator[LabelledLine]:
    """Counts the latest requests that a fallback answered, and those that still wait."""
    fallbacks: Counter[tuple[str, str]] = Counter()
    waits: Counter[str] = Counter()
    for request in recent:
        if request["status"] == "ok" and request.get("fallback"):
            fallbacks[request["model"], request["fallback"]] += 1
        elif request["status"] == "waiting":
            waits[request["message"]] += 1
    for (model, reason), count in fallbacks.items():
        yield "Answers", f"{model} gave {count} of the latest, because {reason}"
    for message, count in waits.items():
        yield "Queue", f"{message} Requests: {count}"


def _print_requests(recent: list[Json]) -> None:
    for request in reversed(recent):
        print()
        for line in _request_lines(request):
            print(printable(line))


def _request_lines(request: Json) -> Iterator[str]:
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(request["time"]))
    names = ("http_status", "status", "client", "alias", "route", "request_id")
    fields = [str(request[name]) for name in names if request.get(name)]
    yield "  ".join([when, *fields])
    if request.get("input_tokens") is not None:
        cost = dollars(request.get("charged_usd") or request["cost_usd"] or 0)
        yield f"  {request['input_tokens']:,} tokens in, {request['output_tokens']:,} out, {cost}"
    if request.get("is_blocked"):
        yield "  The upstream's filters blocked it."
    if request.get("path"):
        yield f"  It asked for {request['path']}"
    if request.get("count", 1) > 1:
        yield f"  This row stands for {request['count']} refused requests."
    if request.get("message"):
        yield f"  {request['message']}"
    for change in request.get("changes", []):
        yield f"  {change}"
    for number, attempt in enumerate(request.get("attempts", []), start=1):
        key = f" with {attempt['key_label']}" if attempt["key_label"] else ""
        outcome = attempt.get("cause") or attempt["status"]
        yield f"  {number}. {attempt['provider']}/{attempt['model']}{key}: {outcome}"
