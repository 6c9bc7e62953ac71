"""Clocks, memory and a verdict table, for the benchmark and the soak."""

import http.client
import re
import statistics
import sys
import threading
import time
from contextlib import contextmanager, suppress

import psutil
from pydantic_core import to_json

from tests.support.bridge import TOKEN

MB = 2**20
_ERROR = re.compile(rb'"error"(?!: ?null)')


class Caller:
    """A bare keep-alive client, so that little of a measured time is its own."""

    def __init__(self, port, headers=None):
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        self._used_at = time.perf_counter()
        self._headers = {
            "authorization": f"Bearer {TOKEN}",
            "x-goog-api-key": "unused",
            "content-type": "application/json",
            **(headers or {}),
        }

    def time(self, path, body=None):
        payload = None if body is None else to_json(body)
        if time.perf_counter() - self._used_at > 3:  # a peer closes an idle one after 5 seconds
            self._connection.close()
            self._connection.connect()
        began = time.perf_counter()
        self._connection.request("POST" if payload else "GET", path, payload, self._headers)
        response = self._connection.getresponse()
        answer = response.read()
        self._used_at = time.perf_counter()
        seconds = self._used_at - began
        assert response.status == 200 and not _ERROR.search(answer), answer[-500:]
        return seconds

    def median(self, count, path, body=None):
        return statistics.median(self.time(path, body) for _ in range(count))


def in_turns(rounds, *sides):
    """Each side's median. They take turns, so that a slow moment of the machine slows them all."""
    times = [[side() for side in sides] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def memory_of(processes):
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def processor_time(process):
    """On Linux, psutil counts in steps of 10 ms, so this reads the process's own clock."""
    if sys.platform == "linux":
        return time.clock_gettime(~process.pid << 3 | 2)  # what clock_getcpuclockid returns
    return sum(process.cpu_times()[:2])


def family(pid):
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


@contextmanager
def sampling(measure, every):
    samples, done = [], threading.Event()

    def sample():
        samples.append(measure())
        while not done.wait(every):
            samples.append(measure())

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def percentile(samples, rank):
    return sorted(samples)[min(len(samples) * rank // 100, len(samples) - 1)]


def ms(seconds):
    return f"{seconds * 1000:,.1f} ms" if seconds < 0.1 else f"{seconds * 1000:,.0f} ms"


def mb(size):
    return f"{size / MB:,.0f} MB"


class Verdicts:
    """Prints a Markdown table, a row at a time."""

    def __init__(self, *columns):
        self.missed = 0
        self._print(*columns, "Met")
        self._print(*["---"] * (len(columns) + 1))

    def add(self, *cells, met):
        self.missed += not met
        self._print(*cells, "yes" if met else "**NO**")

    def show(self, *cells):
        self._print(*cells, "")

    def at_most(self, target, measure, ours, against, ratio):
        self.add(measure, ours, against, f"{ratio:.2f}", target, met=ratio <= target)

    def _print(self, *cells):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
