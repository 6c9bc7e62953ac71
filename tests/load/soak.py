"""Mixed requests through the real CLI, with seeded disconnects, worker kills and failures."""

import argparse
import asyncio
import http.client
import json
import random
import re
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.load.billing import GEMINI_ACTIONS, check_billing
from tests.load.measuring import Caller, Verdicts, mb, ms, percentile, sampling
from tests.load.recovery import check_recovery
from tests.standin.loopback import Cut, Reply, sse
from tests.standin.replies import chunk, refusal
from tests.support.bridge import CHAT, TOKEN, Bridge, eventually, user
from tests.support.programs import unpack
from tests.support.upstream import Upstream, function_call, over_quota, pause, says, text

SLOTS = 5
KILL_EVERY = 150  # requests, on average
PIECE = re.compile(r"<soak (\d+)\.(\w+)>")
# It fills the bridge's memory for signatures early on, so that any later growth is a leak.
LARGE_SIGNATURE = "c2ln" * 50_000
FILLING_CALLS = 60
# These come in runs, end together, and differ only in their calls, their endings or their counts.
LOOK_ALIKES = ("alike-call", "alike-blocked", "alike-long", "alike-done", "alike-counted")
FATES = {
    "text": 60,
    "call": 15,
    "leave": 10,
    "hiccup": 4,
    "cut": 4,
    "quota": 3,
    "bad": 2,
    "down": 2,
}
ERRORS = {"cut": "cut off|terminated", "quota": "quota", "bad": "Bad request", "down": "Overloaded"}
GEMINI_PATHS = [f"/v1beta/models/gemini:{action}" for action in GEMINI_ACTIONS]
ENDINGS = {  # how each dialect says stop, tool call, length and filtered
    CHAT: (r'"finish_reason":"(\w+)"', "stop tool_calls length content_filter"),
    "/v1/responses": (
        r'"status":"(completed)","(?:model|output)"|"reason":"(\w+)"',
        "completed completed max_output_tokens content_filter",
    ),
    "/api/chat": (r'"done_reason":"(\w+)"', "stop stop length content_filter"),
    "/v1/messages": (r'"stop_reason":"(\w+)"', "end_turn tool_use max_tokens refusal"),
    **dict.fromkeys(
        GEMINI_PATHS, (r'"(?:finish|block)Reason":"(\w+)"', "STOP STOP MAX_TOKENS SAFETY")
    ),
}
INPUT_TOKENS = re.compile(
    r'"(?:prompt_tokens|input_tokens|prompt_eval_count|promptTokenCount)":(\d+)'
)


class Meeting:
    """Holds answers until three are ready to end, or for a moment."""

    def __init__(self):
        self._waiting, self._go = 0, asyncio.Event()

    async def wait(self):
        self._waiting, go = self._waiting + 1, self._go
        if self._waiting < 3:
            with suppress(TimeoutError):
                await asyncio.wait_for(go.wait(), 0.3)
        if go is self._go:
            go.set()
            self.__init__()


MEETING = Meeting()


@dataclass
class Job:
    number: int
    path: str
    stream: bool
    fate: str
    leaves_after: float  # before a caller that leaves does so
    kills: bool
    tries: int = 0
    request_id: str = ""  # once it has had a right answer

    def piece(self, name):
        return f"<soak {self.number}.{name}>"

    @property
    def tokens(self):
        return 7 if self.fate in LOOK_ALIKES[:-1] else 1000 + self.number

    def expected(self):
        """Its pieces, its ending and its count."""
        stop, call, length, filtered = ENDINGS[self.path][1].split()
        if self.fate.endswith("call"):
            return "call", call, self.tokens
        ending = {"alike-long": length, "alike-blocked": filtered}.get(self.fate, stop)
        return "" if self.fate in LOOK_ALIKES else "abc", ending, self.tokens

    def true_rows(self):
        """An attempt whose worker was killed is booked too, if its counts had come."""
        return [["ok", self.tokens * billed] for billed in range(1, self.tries + 1)]

    def reply(self):
        self.tries += 1
        first, *rest = map(self.piece, "abc")
        counts, beat = {"promptTokenCount": self.tokens}, MEETING.wait
        match self.fate:
            case "call" | "alike-call":
                call = function_call("note", LARGE_SIGNATURE, text=self.piece("call"))
                return Reply(
                    [
                        beat if self.fate in LOOK_ALIKES else pause(0.02),
                        chunk(call, {}, finish="STOP", **counts),
                    ]
                )
            case "alike-blocked":
                blocked = {"promptFeedback": {"blockReason": "SAFETY"}}
                usage = {**counts, "candidatesTokenCount": 3}
                return Reply([beat, sse({**blocked, "usageMetadata": usage})])
            case "alike-long" | "alike-done" | "alike-counted":
                finish = "MAX_TOKENS" if self.fate == "alike-long" else "STOP"
                return Reply([beat, chunk({"text": "Same."}, finish=finish, **counts)])
            case "leave":
                return Reply([chunk({"text": "Same."}, finish="SAFETY"), pause(0.3)])
            case "cut":
                return Reply([text(first), pause(0.02), Cut()])
            case "quota":
                return over_quota()
            case "bad":
                return refusal(400, f"Bad request {first}")
            case "down" | "hiccup" if self.fate == "down" or self.tries == 1:
                return refusal(503, "Overloaded.")
        # Runs of slow answers fill every slot, and would overfill a broken queue.
        return says(first, pause(0.5 if self.number % 500 < 3 * SLOTS else 0.02), *rest, **counts)


def plan(count, seed):
    dice = random.Random(seed)
    jobs = [
        Job(
            number,
            dice.choice(list(ENDINGS)),
            dice.random() < 0.6,
            dice.choice(LOOK_ALIKES)
            if number % 30 < 12
            else dice.choices(list(FATES), FATES.values())[0],
            dice.choice([0.001, 0.05, 0.5, 2, 5]),
            dice.randrange(KILL_EVERY) == 0,
        )
        for number in range(count)
    ]
    # Relayed calls are not remembered, so by chance alone that memory would fill too late.
    for job in jobs[:FILLING_CALLS]:
        job.path, job.fate = CHAT, "call"
    return jobs


def is_json(answer):
    with suppress(ValueError):
        return bool(json.loads(answer))
    return False


class Soak:
    def __init__(self, bridge):
        self._bridge = bridge
        self.kills = []

    def run(self, job):
        if job.kills:
            with suppress(psutil.Error):
                self._bridge.worker().kill()
                self.kills.append(time.monotonic())
        began = time.monotonic()
        status, answer, request_id = self._send(job)
        pieces = PIECE.findall(answer)
        if any(int(number) != job.number for number, _ in pieces):
            return "misdelivered"
        if status is None:
            return "left"
        if job.path in GEMINI_PATHS and "alt=sse" not in job.path and not is_json(answer):
            print(job, status, answer[-500:], file=sys.stderr)
            return "wrong"
        names = "".join(dict.fromkeys(name for _, name in pieces))
        if endings := {"".join(each) for each in re.findall(ENDINGS[job.path][0], answer)}:
            found = names, "+".join(endings), int(INPUT_TOKENS.findall(answer)[-1])
            outcome = "right answer" if (status, found) == (200, job.expected()) else "wrong"
            job.request_id = request_id
        elif '"error"' not in answer:
            outcome = "wrong"
        elif re.search(ERRORS.get(job.fate, "\0"), answer):
            outcome = "true error"
        else:
            was_killed = "CLI stopped" in answer and any(at > began - 1 for at in self.kills)
            outcome = "true error" if was_killed else "wrong"
        if outcome == "wrong":
            print(job, status, answer[-500:], file=sys.stderr)
        return outcome

    def _send(self, job):
        field = "input" if job.path == "/v1/responses" else "messages"
        body = {"model": "gemini", field: [user(job.piece("ask"))], "stream": job.stream}
        if job.path in GEMINI_PATHS:
            body = {"contents": [{"role": "user", "parts": [{"text": job.piece("ask")}]}]}
        leaves, answer = job.fate == "leave", b""
        connection = http.client.HTTPConnection("127.0.0.1", self._bridge.port, timeout=300)
        with closing(connection):
            connection.request("POST", job.path, json.dumps(body), {"x-api-key": TOKEN})
            if leaves:
                connection.sock.settimeout(job.leaves_after)
                with suppress(TimeoutError), connection.getresponse() as response:
                    answer = response.read1()
                return None, answer.decode(), None
            response = connection.getresponse()
            return response.status, response.read().decode(), response.headers["x-request-id"]


def leftovers(bridge, descriptors):
    queue, process = bridge.queue, psutil.Process(bridge.process.pid)
    found = {
        "slots": queue["active_requests"] + queue["queued_requests"],
        "processes": len(bridge.children()) - 1,
        "descriptors": max(process.num_fds() - descriptors, 0),
        "folders": len([*bridge.tmp.iterdir()]) - 1,
        "files with text": len(bridge.files_holding("<soak ")),
    }
    return {kind: count for kind, count in found.items() if count}


def leaks(bridge, descriptors):
    """A leak is what never goes away. An idle bridge still opens its files now and then."""
    with suppress(AssertionError):
        eventually(lambda: not leftovers(bridge, descriptors))
        return {}
    return leftovers(bridge, descriptors)


def wrong_rows(bridge, jobs):
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        rows = database.execute("SELECT request_id, status, input_tokens FROM generations")
        booked = {request_id: rest for request_id, *rest in rows}
    wrong = [j for j in jobs if j.request_id and booked.get(j.request_id) not in j.true_rows()]
    for job in wrong:
        print(job, booked.get(job.request_id), file=sys.stderr)
    return len(wrong)


def check_answers(options):
    """Runs the mixed requests, and returns how many verdicts were missed."""
    jobs = plan(options.requests, options.seed)
    settings = {
        "MAX_CONCURRENT_REQUESTS": SLOTS,
        "QUEUE_TIMEOUT": 120,
        "LOG_LEVEL": "INFO",
        "DISCOVER_MODELS": 0,
        "CONVERSATION_MEMORY_SECONDS": 10,  # while it fills, it would hide a leak or look like one
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        Upstream() as upstream,
        Bridge(Path(folder, "bridge"), upstream, **settings) as bridge,
    ):
        if options.commit:
            bridge.environment |= unpack(options.commit, Path(folder, "code"))
        upstream.always = lambda got: jobs[int(PIECE.search(got.raw.decode())[1])].reply()
        soak, monitor = Soak(bridge.start()), Caller(bridge.port)
        process = psutil.Process(bridge.process.pid)
        descriptors = process.num_fds() + 1  # the monitor's connection
        with (
            sampling(lambda: monitor.time("/health"), 0.05) as waits,
            sampling(lambda: process.memory_info().rss, 0.5) as sizes,
            ThreadPoolExecutor(options.clients) as pool,
        ):
            outcomes = Counter(pool.map(soak.run, jobs))
        leaked, bugs = leaks(bridge, descriptors), bridge.logs("bug")
        bridge.stop()
        misbooked = wrong_rows(bridge, jobs)

    most, slow = upstream.server.most_in_flight, percentile(waits, 99)
    early, late = sizes[len(sizes) // 10], max(sizes)
    print(f"{dict(outcomes)}, with {len(soak.kills)} worker kills\n")
    table = Verdicts("Check", "Found")
    misdelivered, wrong = outcomes["misdelivered"], outcomes["wrong"] + len(bugs)
    table.add("Nothing goes to the wrong caller", misdelivered, met=not misdelivered)
    table.add("Each ends in a right answer or a true error", f"{wrong} did not", met=not wrong)
    table.add("Each answer has its own usage row", f"{misbooked} did not", met=not misbooked)
    table.add(f"At most {SLOTS} at the upstream", most, met=most == SLOTS)
    table.add("No slot, process, descriptor or file leaks", leaked or "none", met=not leaked)
    table.add("Own memory flat within 20%", f"{mb(early)} to {mb(late)}", met=late <= 1.2 * early)
    table.add("`/health` under 50 ms at the 99th percentile", ms(slow), met=slow < 0.05)
    return table.missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--commit", help="soak that commit's code instead")
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["answers", "billing", "recovery"], help="run one part")
    options = parser.parse_args()
    missed = 0
    if options.only in (None, "answers"):
        missed += check_answers(options)
    if options.only in (None, "billing"):
        with tempfile.TemporaryDirectory() as folder:
            missed += check_billing(Path(folder), options.commit, options.seed)
    if options.only in (None, "recovery"):
        with tempfile.TemporaryDirectory() as folder:
            missed += check_recovery(Path(folder), options.commit)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
