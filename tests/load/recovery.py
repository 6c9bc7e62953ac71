"""Five busy agents and a client that is always refused: throughput around one passing fault."""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tests.load.measuring import Verdicts
from tests.standin.loopback import Reply
from tests.standin.replies import chunk, refusal
from tests.support.bridge import CHAT, Bridge, chat_body
from tests.support.programs import unpack
from tests.support.samples import tool
from tests.support.upstream import Upstream, over_quota, pause

AGENTS = 5
STEP_SECONDS = 2.5
WINDOW = 10  # seconds over which throughput is measured
SETTLING = 5  # seconds between a fault and the window after it
ANSWER = Reply([pause(STEP_SECONDS), chunk({"text": "Done"}, finish="STOP")])  # with no thought
BUSY = refusal(503, "The model is overloaded.")
FAULTS = {"one 503": [BUSY], "one 429": [over_quota(1)], "another client's flex is refused": []}


def run_client(bridge, token, until, **fields):
    """Sends steps without a pause, and returns each one's start, end and status."""
    body, steps = json.dumps(chat_body(tools=[tool()], **fields)), []
    while time.monotonic() < until():
        began = time.monotonic()
        with closing(http.client.HTTPConnection("127.0.0.1", bridge.port, timeout=300)) as caller:
            caller.request("POST", CHAT, body, {"x-api-key": token})
            response = caller.getresponse()
            response.read()
        steps.append((began, time.monotonic(), response.status))
    return steps


def throughput(steps, start):
    """Steps a second. One that is partly inside the window counts for that part."""
    shares = (
        max(min(ended, start + WINDOW) - max(began, start), 0) / (ended - began)
        for began, ended, status in steps
        if status == 200
    )
    return sum(shares) / WINDOW


def measure(folder, commit, replies):
    """Returns the throughput before and after the fault, and how many fine requests failed."""
    settings = {"UPSTREAM_WAIT": 90, "DISCOVER_MODELS": 0, "RATE_LIMIT_MAX_REQUESTS": 10**6}
    with (
        Upstream() as upstream,
        Bridge(folder / "bridge", upstream, **settings) as bridge,
        ThreadPoolExecutor(AGENTS + 1) as pool,
    ):
        if commit:
            bridge.environment |= unpack(commit, folder / "code")
        upstream.always = lambda got: BUSY if b'"flex"' in got.raw else ANSWER
        bridge.start()
        end = float("inf")
        flex, *tokens = (
            bridge.command("client", "add", f"agent{number}").stdout.strip()
            for number in range(AGENTS + 1)
        )
        runs = []
        for token in tokens:  # out of step, so that one always arrives while another waits
            runs.append(pool.submit(run_client, bridge, token, lambda: end))
            time.sleep(STEP_SECONDS / AGENTS)
        while len(upstream.received) < 2 * AGENTS:  # until all are busy
            time.sleep(0.1)
        before = time.monotonic()
        time.sleep(WINDOW)
        upstream.reply(*replies)
        refused_at = len(upstream.received)
        if not replies:
            pool.submit(run_client, bridge, flex, lambda: end, service_tier="flex")
        while len(upstream.received) == refused_at:
            time.sleep(0.01)
        after = time.monotonic() + SETTLING
        end = after + WINDOW
        steps = [step for run in runs for step in run.result()]
        bridge.stop()
    failed = sum(status != 200 for *_, status in steps)
    return throughput(steps, before), throughput(steps, after), f"{failed} of {len(steps)}", failed


def check_recovery(folder, commit):
    """Returns how many verdicts were missed."""
    table = Verdicts("Fault", "Steps a second before", "After", "Faultless requests that failed")
    for number, (fault, replies) in enumerate(FAULTS.items()):
        before, after, count, failed = measure(folder / str(number), commit, replies)
        is_met = after >= 0.9 * before > 0 and not failed
        table.add(fault, f"{before:.2f}", f"{after:.2f}", count, met=is_met)
    return table.missed
