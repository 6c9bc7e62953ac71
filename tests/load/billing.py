"""Compares the stand-in's own bill with the ledger, through faults, kills and a midnight."""

import random
import re
import sqlite3
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import httpx
import psutil

from tests.load.measuring import Verdicts
from tests.standin.google import FILE_TOKENS
from tests.standin.loopback import NO_REPLY, Cut, Reply
from tests.standin.replies import refusal
from tests.support.bridge import CHAT, FLASH, Bridge, chat_body, eventually
from tests.support.interactions import answer, events_of
from tests.support.programs import unpack
from tests.support.upstream import Hold, Upstream, pause, says, text

SLOTS = 5
ROUTES = ("cli", "direct")
GEMINI_ACTIONS = ("generateContent", "streamGenerateContent?alt=sse", "streamGenerateContent")
FATES = {"answer": 8, "hang-up": 4, "reset": 2, "always reset": 0.5, "cut": 1, "overloaded": 1}
FATES |= {"refused": 1, "video": 1}
LEAVING = ("hang-up", "video")
VIDEO = "https://www.youtube.com/watch?v=a"
CAPS = (150, 210)  # in cents: on the first day, and from just before midnight
PROMPT, TOKENS = "word " * 800, 1000  # for each cent that a send costs
LARGE = 3  # cents a send at midnight, so that the requests then in flight would spend the cap
ROUTES_FILE = f"""
[providers.direct]
type = "gemini-api"

[models."{FLASH}-*"]
prices = [{{ input = 10, output = 0 }}]

[models."{FLASH}-video-*"]
prices = [{{ input = {10 * TOKENS / FILE_TOKENS}, output = 0 }}]
"""


@dataclass
class Job:
    """One request. Its model id is its own, so both the stand-in and the ledger name it."""

    model: str
    route: str
    fate: str
    leaves_after: float
    kill: str = ""  # the one that it was in flight at
    is_refused: bool = False
    is_interaction: bool = False
    sent: Counter = field(default_factory=Counter)  # by day, as is `booked`
    booked: Counter = field(default_factory=Counter)
    unsettled: int = 0
    billed: float = 0  # in cents, as is `charged`
    charged: float = 0

    @property
    def cents(self):
        return LARGE if self.fate == "many" else 1

    @property
    def unbooked(self):
        return (self.sent - self.booked).total()

    @property
    def unsent(self):
        return (self.booked - self.sent).total()


class Billing:
    def __init__(self, bridge, upstream, seed):
        self._bridge, self._dice = bridge, random.Random(seed)
        self._midnight, self._held = Hold(), 0
        self._slowest_start = 0
        self.jobs, self.cents = {}, Counter()
        now = datetime.now(UTC)
        hours = (30 - now.hour) % 24 - 12  # a zone where it is 18:00, so only our midnight passes
        self.days = [str((now + timedelta(hours=hours + more)).date()) for more in (0, 12)]
        self._day = self.days[0]
        bridge.environment["TZ"] = _zone(hours * 3600)
        upstream.always = lambda got: self._bill(re.search(r"models/([^:]+)", got.target)[1])
        upstream.interactions.always = self._bill_interaction

    def run(self):
        self._start(CAPS[0])
        self._round(self._mixed())
        for number in (1, 2):
            self._kill_during(f"worker kill {number}", ["cli"], self._bridge.worker().kill)
            self._round(self._plan(["answer"] * SLOTS, ["cli"]))
        self._kill_during("bridge kill", ROUTES, self._kill_bridge)
        self._start(CAPS[0])
        while self.cents[self._day] < 2 * CAPS[0] and len(self.jobs) < 4 * CAPS[0]:
            if all(job.is_refused for job in self._round(self._mixed()) if job.fate not in LEAVING):
                break
        self._bridge.stop()
        midnight = int(time.time() + 2 * self._slowest_start + 3)
        in_utc = datetime.fromisoformat(self.days[1]).replace(tzinfo=UTC).timestamp()
        self._bridge.environment["TZ"] = _zone(int(in_utc) - midnight)
        self._start(CAPS[1] + max(self.cents[self._day] - CAPS[0], 0))
        self._round(self._plan(["many"] * 2 * SLOTS), lambda: self._wait_for(midnight))
        self._bridge.stop()

    def _bill(self, model):
        """Counts every send, and charges for each that it does not refuse."""
        job = self.jobs[model]
        job.sent[self._day] += 1
        is_first = job.sent.total() == 1
        if job.fate == "overloaded" and is_first:
            return refusal(503, "Overloaded.")
        if job.fate == "refused":
            return refusal(400, "Request contains an invalid argument.")
        self.cents[self._day] += job.cents
        job.billed += job.cents
        if job.fate == "video":  # its caller leaves before any count
            return Reply([pause(5)])
        if job.fate == "always reset" or (job.fate == "reset" and is_first):
            return NO_REPLY
        if job.fate == "cut" and is_first:
            return Reply([text("One"), pause(0.02), Cut()])
        wait = pause({"hang-up": 1, "slow": 0.3}.get(job.fate, 0.02))
        if job.fate == "many" and not is_first:
            wait, self._held = self._midnight, self._held + 1
        return says("One", wait, " two", promptTokenCount=TOKENS * job.cents)

    def _bill_interaction(self, made, body):
        """Gives an interaction the fate that generateContent would have had."""
        reply = self._bill(body["model"])
        if reply is NO_REPLY or reply.status != 200:
            return reply
        made["usage"] = {"total_input_tokens": TOKENS, "total_output_tokens": 3}
        faults = [step for step in reply.steps if not isinstance(step, bytes)]
        whole, opening = answer(made, body), events_of(made)[:3] * body["stream"]
        return replace(whole, steps=[*opening, *faults, *whole.steps[len(opening) :]])

    def _start(self, cap):
        self.cap = cap
        self._bridge.environment["DAILY_BUDGET_USD"] = str(cap / 100)
        began = time.monotonic()
        self._bridge.start()
        self._slowest_start = max(self._slowest_start, time.monotonic() - began)

    def _plan(self, fates, routes=ROUTES):
        jobs = []
        for fate in fates:
            kind = "video-" * (fate == "video")
            model, route = f"{FLASH}-{kind}{len(self.jobs)}", routes[len(self.jobs) % len(routes)]
            self.jobs[model] = Job(model, route, fate, self._dice.choice([0.005, 0.05, 0.2, 0.6]))
            jobs.append(self.jobs[model])
        return jobs

    def _mixed(self):
        each_on_both_routes = [fate for fate in FATES for _ in ROUTES]
        return self._plan(each_on_both_routes + self._dice.choices([*FATES], FATES.values(), k=24))

    def _round(self, jobs, meanwhile=lambda: None):
        with ThreadPoolExecutor(2 * SLOTS) as pool:
            sending = pool.map(self._send, jobs)
            meanwhile()
            list(sending)
        if self._bridge.process.poll() is None:
            self._bridge.wait_until_idle()
        return jobs

    def _send(self, job):
        body = chat_body(PROMPT * job.cents, model=f"{job.route}/{job.model}")
        body |= {"n": 32} if job.fate == "many" else {"stream": self._dice.random() < 0.5}
        path = CHAT
        if job.fate != "many" and self._dice.random() < 0.5:
            path = f"/v1beta/models/{body['model']}:{self._dice.choice(GEMINI_ACTIONS)}"
            body = {"contents": [{"role": "user", "parts": [{"text": PROMPT * job.cents}]}]}
        elif job.fate in FATES and job.route == "cli" and self._dice.random() < 0.6:
            path, job.is_interaction = "/v1beta/interactions", job.fate != "video"
            body = {"model": job.model, "input": PROMPT, "stream": body["stream"]}
            body["store"] = self._dice.random() < 0.5
        if job.fate == "video":
            path = f"/v1beta/models/{job.route}/{job.model}:{self._dice.choice(GEMINI_ACTIONS)}"
            body = {"contents": [{"role": "user", "parts": [{"fileData": {"fileUri": VIDEO}}]}]}
        if job.fate in LEAVING:
            with self._bridge.begin(body, path):
                time.sleep(0.6 if job.fate == "video" else job.leaves_after)
            return
        try:
            job.is_refused = "DAILY_BUDGET_USD" in self._bridge.http.post(path, json=body).text
        except httpx.TransportError:
            is_cut_on_purpose = job.fate == "cut" and job.is_interaction
            if job.kill != "bridge kill" and not is_cut_on_purpose:
                raise

    def _kill_during(self, name, routes, kill):
        jobs = self._plan(["slow"] * 2 * SLOTS, routes)
        for job in jobs:
            job.kill = name

        def kill_soon():
            eventually(lambda: sum(job.sent.total() for job in jobs) >= 2)
            kill()

        self._round(jobs, kill_soon)

    def _kill_bridge(self):
        workers = self._bridge.children()
        self._bridge.process.kill()
        self._bridge.process.wait()
        for worker in psutil.wait_procs(workers, timeout=1)[1]:
            with suppress(psutil.Error):
                worker.kill()

    def _wait_for(self, midnight):
        """Holds every slot at the stand-in over midnight, so that each send's day is certain."""
        try:
            eventually(lambda: self._held == SLOTS)
            assert time.time() < midnight, "The bridge was not ready by midnight. Run it again."
            time.sleep(midnight + 0.1 - time.time())
            self._day = self.days[1]
        finally:
            self._midnight.release()


def _zone(seconds_ahead):
    """A value for TZ, whose sign is the reverse of the usual one."""
    return f"SOAK{'-' if seconds_ahead > 0 else '+'}{timedelta(seconds=abs(seconds_ahead))}"


def read_ledger(path, jobs):
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT model, day, status, charged_usd FROM attempts"
        for model, day, status, charged in database.execute(query):
            jobs[model].charged += 100 * charged
            jobs[model].booked[day] += 1
            jobs[model].unsettled += status == "running"


def judge(billing):
    """Prints the verdicts, and returns how many were missed."""
    jobs = billing.jobs.values()
    for job in jobs:
        if job.unbooked or (job.unsent and not job.kill):
            print(job, file=sys.stderr)
    sent, booked = (sum(getattr(j, side).total() for j in jobs) for side in ("sent", "booked"))
    print(f"\n{len(jobs)} requests, {sent} sends seen, {booked} attempts booked\n")
    table = Verdicts("Check", "Found")
    interactions = sum(job.is_interaction and job.sent.total() for job in jobs)
    table.add("Some sends were interactions", interactions, met=interactions > 0)
    unbooked = sum(job.unbooked for job in jobs)
    table.add("Each send is booked, on its day", f"{unbooked} were not", met=not unbooked)
    unsent = sum(job.unsent for job in jobs if not job.kill)
    table.add("Without a kill, each booking was sent", f"{unsent} were not", met=not unsent)
    for kill in dict.fromkeys(job.kill for job in jobs if job.kill):
        unsent = sum(job.unsent for job in jobs if job.kill == kill)
        table.add(f"At most {SLOTS} bookings unsent at {kill}", unsent, met=unsent <= SLOTS)
    unsettled = sum(job.unsettled for job in jobs if job.kill != "bridge kill")
    table.add("A living bridge settles each booking", f"{unsettled} were not", met=not unsettled)
    alive = [job for job in jobs if not job.kill]
    for side, sign in (("below", -1), ("above", 1)):
        wrong = [
            job for job in alive if sign * (job.charged - job.billed) > 0.02 * job.billed + 1e-6
        ]
        print(*wrong, sep="\n", end="", file=sys.stderr)
        table.add(f"No request is charged 2% {side} its bill", f"{len(wrong)} were", met=not wrong)
    many = [job for job in jobs if job.fate == "many"]
    before_midnight = LARGE * sum(job.sent[billing.days[0]] for job in many)  # under the raised cap
    for day, cap, cents, each in (
        (billing.days[0], CAPS[0], billing.cents[billing.days[0]] - before_midnight, 1),
        (billing.days[1], billing.cap, billing.cents[billing.days[1]], LARGE),
    ):
        # The lower bound shows that the cap was put to the test, and that it refuses no sooner.
        table.add(
            f"The bill for {day} is near its cap of {cap} cents, and at most {SLOTS} sends over",
            f"{cents} cents",
            met=0.8 * cap <= cents <= cap + SLOTS * each,
        )
    return table.missed


def check_billing(folder, commit, seed):
    """Runs the check in `folder`, and returns how many verdicts were missed."""
    settings = {
        "MAX_CONCURRENT_REQUESTS": SLOTS,
        "QUEUE_TIMEOUT": 120,
        "GEMINI_CLI_TIMEOUT": 120,
        "DISCOVER_MODELS": 0,
    }
    with Upstream() as upstream, Bridge(folder / "bridge", upstream, **settings) as bridge:
        bridge.state.mkdir(mode=0o700)
        (bridge.state / "geminibridge.toml").write_text(ROUTES_FILE)
        if commit:
            bridge.environment |= unpack(commit, folder / "code")
        billing = Billing(bridge, upstream, seed)
        billing.run()
    read_ledger(bridge.state / "usage.sqlite3", billing.jobs)
    return judge(billing)
