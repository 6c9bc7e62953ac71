"""Mixed requests through the real CLI, with seeded disconnects, worker kills and failures."""

import argparse
import http.client
import json
import random
import re
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass

import psutil

from geminibridge.demo.loopback import Cut, Reply
from geminibridge.demo.standin import chunk, refusal
from tests.load.measuring import Caller, Verdicts, mb, ms, percentile, sampling
from tests.support.bridge import CHAT, TOKEN, Bridge, eventually, user
from tests.support.upstream import Upstream, function_call, over_quota, pause, says, text

SLOTS = 5
KILL_EVERY = 150  # requests, on average
PIECE = re.compile(r"<soak (\d+)\.(\w+)>")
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
ERRORS = {"cut": "terminated", "quota": "quota", "bad": "Bad request", "down": "Overloaded"}
ENDINGS = {
    CHAT: r'"finish_reason":"(stop|tool_calls)"',
    "/v1/responses": r'"status":"completed","model"',
    "/api/chat": r'"done":true',
    "/v1/messages": r'"stop_reason":"(end_turn|tool_use)"',
}


@dataclass
class Job:
    number: int
    path: str
    stream: bool
    fate: str
    patience: float  # before a caller that leaves does so
    kills: bool
    tries: int = 0

    def piece(self, name):
        return f"<soak {self.number}.{name}>"

    def reply(self):
        self.tries += 1
        first, *rest = map(self.piece, "abc")
        match self.fate:
            case "call":  # with no text, so that only the arguments tell two answers apart
                return says(pause(0.02), chunk(function_call("note", text=self.piece("call"))))
            case "leave":
                return says(first, pause(0.5), *rest)
            case "cut":
                return Reply([text(first), pause(0.02), Cut()])
            case "quota":
                return over_quota()
            case "bad":
                return refusal(400, f"Bad request {first}")
            case "down" | "hiccup" if self.fate == "down" or self.tries == 1:
                return refusal(503, "Overloaded.")
        # Runs of slow answers fill every slot, and would overfill a broken queue.
        return says(first, pause(1 if self.number % 200 < 3 * SLOTS else 0.02), *rest)


def plan(count, seed):
    dice = random.Random(seed)
    return [
        Job(
            number,
            dice.choice(list(ENDINGS)),
            dice.random() < 0.6,
            dice.choices(list(FATES), FATES.values())[0],
            dice.choice([0.001, 0.05, 0.5, 2, 5]),
            dice.randrange(KILL_EVERY) == 0,
        )
        for number in range(count)
    ]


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
        status, answer = self._send(job)
        pieces = PIECE.findall(answer)
        if any(int(number) != job.number for number, _ in pieces):
            return "misdelivered"
        if status is None:
            return "left"
        names = "".join(dict.fromkeys(name for _, name in pieces))
        if re.search(ENDINGS[job.path], answer):
            is_whole = status == 200 and names == ("call" if job.fate == "call" else "abc")
            outcome = "right answer" if is_whole else "wrong"
        elif '"error"' not in answer:
            outcome = "wrong"
        elif ERRORS.get(job.fate, "\0") in answer:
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
        leaves, answer = job.fate == "leave", b""
        connection = http.client.HTTPConnection("127.0.0.1", self._bridge.port, timeout=300)
        with closing(connection):
            connection.request("POST", job.path, json.dumps(body), {"x-api-key": TOKEN})
            if leaves:
                connection.sock.settimeout(job.patience)
                with suppress(TimeoutError), connection.getresponse() as response:
                    answer = response.read1()
                return None, answer.decode()
            response = connection.getresponse()
            return response.status, response.read().decode()


def leftovers(bridge, descriptors):
    queue, process = bridge.queue, psutil.Process(bridge.process.pid)
    found = {
        "slots": queue["active_requests"] + queue["queued_requests"],
        "processes": len(bridge.children()) - 1,
        "descriptors": max(process.num_fds() - descriptors, 0),
        "folders": len([*bridge.tmp.iterdir(), *bridge.tmp.glob("*/r[0-9]*")]) - 1,
        "files with text": len(bridge.files_holding("<soak ")),
    }
    return {kind: count for kind, count in found.items() if count}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=5000)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jobs = plan(options.requests, options.seed)
    settings = {"MAX_CONCURRENT_REQUESTS": SLOTS, "QUEUE_TIMEOUT": 120, "LOG_LEVEL": "INFO"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Upstream() as upstream,
        Bridge(folder, upstream, **settings) as bridge,
    ):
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
        with suppress(AssertionError):
            eventually(lambda: not leftovers(bridge, descriptors))
        leaked, bugs = leftovers(bridge, descriptors), bridge.logs("bug")

    most, slow = upstream.server.most_in_flight, percentile(waits, 99)
    early, late = sizes[len(sizes) // 10], max(sizes)
    print(f"{dict(outcomes)}, with {len(soak.kills)} worker kills\n")
    table = Verdicts("Check", "Found")
    misdelivered, wrong = outcomes["misdelivered"], outcomes["wrong"] + len(bugs)
    table.add("Nothing goes to the wrong caller", misdelivered, met=not misdelivered)
    table.add("Each ends in a right answer or a true error", f"{wrong} did not", met=not wrong)
    table.add(f"At most {SLOTS} at the upstream", most, met=most == SLOTS)
    table.add("No slot, process, descriptor or file leaks", leaked or "none", met=not leaked)
    table.add("Own memory flat within 20%", f"{mb(early)} to {mb(late)}", met=late <= 1.2 * early)
    table.add("`/health` under 50 ms at the 99th percentile", ms(slow), met=slow < 0.05)
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
