"""`geminibridge status`: what each running bridge says of itself."""

import json
import time
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

import typer

from geminibridge.commands.bridge_api import call_as_owner, require_bridge
from geminibridge.commands.inspector import describe_inspector
from geminibridge.commands.output import Toned, print_line, printable
from geminibridge.commands.shared import AsJson, Port, load_setup
from geminibridge.core.conversation import Json
from geminibridge.core.trace import describe_masked
from geminibridge.engine.ledger import dollars
from geminibridge.state.running_bridges import RunningBridge

LabelledLine = tuple[str, str | Toned]
app = typer.Typer()


@app.command()
def status(
    requests: Annotated[
        bool, typer.Option("--requests", help="Also list recent requests.")
    ] = False,
    as_json: AsJson = False,
    port: Port = None,
) -> None:
    """Show each running bridge, and exit with 1 if one is not ready."""
    setup = load_setup(port=port)
    if as_json and not setup.running_bridge:
        print("[]")
    first = require_bridge(setup)
    bridges = [first] if port else setup.bridges_by_preference()
    reports = [(bridge, call_as_owner(bridge, "GET", "/ui/api/status")) for bridge in bridges]
    if as_json:
        print(json.dumps([_to_json(*pair, with_requests=requests) for pair in reports], indent=2))
    else:
        _print_reports(reports, with_requests=requests)
    raise typer.Exit(0 if all(report["ready"] for _, report in reports) else 1)


def describe_state(state: Json) -> Toned:
    """Words the state of a key or of a model's quota, with its end."""
    text = state["state"]
    if state["seconds_left"] is not None:
        text += f" for {state['seconds_left']} s more"
    elif state["until"]:
        text += f" until {state['until']}"
    return Toned(text, "good" if state["state"] == "ready" else "bad")


def _to_json(bridge: RunningBridge, report: Json, *, with_requests: bool) -> Json:
    fields = {"url": bridge.url, "for_launches": bridge.for_launches, **report}
    if not with_requests:
        del fields["recent"]
    return fields


def _print_reports(reports: list[tuple[RunningBridge, Json]], *, with_requests: bool) -> None:
    for index, (bridge, report) in enumerate(reports):
        if index:
            print()
        for label, text in (*_summary_lines(bridge, report), *_detail_lines(report)):
            print_line(Toned(f"{label:<8}", "label"), text)
        if with_requests:
            _print_requests(report["recent"])


def _summary_lines(bridge: RunningBridge, report: Json) -> Iterator[LabelledLine]:
    uptime = timedelta(seconds=report["uptime_seconds"])
    description = f"{report['version']} at {bridge.url}, up {uptime}"
    if bridge.demo:
        description += " (demo)"
    if bridge.for_launches:
        description += " (for launches)"
    yield "Bridge", description
    is_ready = report["ready"]
    yield "Ready", Toned("yes", "good") if is_ready else Toned(f"no. {report['message']}", "bad")
    if detour := report["detour"]:
        yield "Route", Toned(detour["message"], "warning")
    if report["step_down"]:
        yield "Answers", Toned(report["step_down"], "warning")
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
        text, tone = describe_state(key)
        yield "Key", Toned(f"{key['key']}, {key['model']}: {text}", tone)
    yield from _fallback_and_wait_lines(report["recent"])
    masking = report["masking"]
    masked = describe_masked(masking["masked"]) or "none"
    yield (
        "Secrets",
        f"masking is {'on' if masking['on'] else 'off'}; masked so far: {masked}",
    )
    for cap in report["budgets"]:
        spent = f"{dollars(cap['spent'])} of {dollars(cap['cap'])}"
        text = f"{cap['name']}: {spent}, until {cap['resets']}"
        yield "Cap", Toned(text, "warning" if cap["is_near"] else "plain")
    if report["inspector"]["on"]:
        yield "Inspect", describe_inspector(report["inspector"])
    for warning in report["warnings"]:
        yield "Warning", Toned(warning, "warning")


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
