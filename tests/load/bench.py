"""Speed and memory, as ratios within one run, against a stand-in that answers at once."""

import argparse
import asyncio
import json
import multiprocessing
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil

from geminibridge.core.records import Caller as RecordedCaller
from geminibridge.core.records import Record
from geminibridge.demo.loopback import LoopbackServer
from geminibridge.demo.standin import strictly
from geminibridge.usage.rows import append, as_row
from tests.load.measuring import Caller, Verdicts, family, mb, memory_of, ms, sampling
from tests.support.bridge import (
    CHAT,
    FLASH,
    TOKEN,
    Bridge,
    chat_body,
    eventually,
    sealed_environment,
    user,
)
from tests.support.programs import gemini_cli
from tests.support.servers import listening, spare_port
from tests.support.upstream import pause, says

HELLO = chat_body("hi", stream=True)


def run_stand_in(pipe):
    def answer(received):
        return says(pause(600)) if b"hold the slot" in received.raw[:200] else says("Hello.")

    def respond(received):
        # The other programs send fields that the strict rules were not written for.
        is_ours = b'"store":false' in received.raw[-100:]
        return (strictly(answer) if is_ours else answer)(received)

    async def serve():
        async with LoopbackServer(respond) as server:
            pipe.send(server.url)
            await asyncio.Event().wait()

    asyncio.run(serve())


@contextmanager
def stand_in():
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=run_stand_in, args=[theirs], daemon=True)
    process.start()
    try:
        yield SimpleNamespace(url=ours.recv())
    finally:
        process.kill()


class ProcessForEach:
    """What other bridges do."""

    def __init__(self, folder, upstream):
        self._folder, self._running = folder, set()
        self._environment = sealed_environment(folder) | {
            "GEMINI_API_KEY": "unused",
            "GOOGLE_GEMINI_BASE_URL": upstream.url,
            "GEMINI_CLI_TRUST_WORKSPACE": "true",
        }
        settings = {
            "security": {"auth": {"selectedType": "gemini-api-key"}},
            "privacy": {"usageStatisticsEnabled": False},
            "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
        }
        (folder / "home" / ".gemini").mkdir()
        (folder / "home" / ".gemini" / "settings.json").write_text(json.dumps(settings))

    def time(self, _=None):
        began = time.perf_counter()
        with subprocess.Popen(
            ["node", gemini_cli(), "-m", FLASH],
            cwd=self._folder / "work",
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            self._running.add(process.pid)
            output, _ = process.communicate(b"hi")
            self._running.remove(process.pid)
        assert b"Hello." in output, output
        return time.perf_counter() - began

    def memory(self):
        total = 0
        for pid in list(self._running):
            with suppress(psutil.Error):
                total += memory_of(family(pid))
        return total


def burst(one_request, memory):
    with sampling(memory, 0.05) as sizes, ThreadPoolExecutor(5) as pool:
        began = time.perf_counter()
        list(pool.map(one_request, range(20)))
        seconds = time.perf_counter() - began
    return seconds, max(sizes)


def against_a_process_for_each(table, bridge, plain):
    plain.time()
    theirs = statistics.median(plain.time() for _ in range(5))
    ours = Caller(bridge.port).median(20, CHAT, HELLO)
    ratio = theirs / ours
    table.add(
        "One request, median",
        ms(ours),
        f"{ms(theirs)}, a process for each",
        f"{ratio:.0f}x faster",
        "35x",
        met=ratio >= 35,
    )
    theirs, their_peak = burst(plain.time, plain.memory)
    ours, our_peak = burst(
        lambda _: Caller(bridge.port).time(CHAT, HELLO),
        lambda: memory_of(family(bridge.process.pid)),
    )
    ratio = theirs / ours
    table.add(
        "20 requests, 5 at a time",
        ms(ours),
        f"{ms(theirs)}, a process for each",
        f"{ratio:.0f}x faster",
        "15x",
        met=ratio >= 15,
    )
    share = our_peak / their_peak
    table.add(
        "Peak memory in that burst",
        mb(our_peak),
        f"{mb(their_peak)}, a process for each",
        f"{share:.2f}",
        "0.25",
        met=share <= 0.25,
    )


def endurance(table, bridge, cold_start):
    caller = Caller(bridge.port)
    with sampling(lambda: memory_of(family(bridge.process.pid)), 0.2) as sizes:
        times = [caller.time(CHAT, HELLO) for _ in range(1000)]
    first, last = statistics.median(times[:100]), statistics.median(times[900:])
    table.add(
        "Requests 900 to 1,000, median",
        ms(last),
        f"{ms(first)}, the first 100",
        f"{last / first:.2f}",
        "1.3",
        met=last <= 1.3 * first,
    )
    slowest = max(times)
    table.add(
        "Slowest of those 1,000",
        ms(slowest),
        f"{ms(cold_start)}, a cold start",
        f"{slowest / cold_start:.2f}",
        "0.5",
        met=slowest <= cold_start / 2,
    )
    early, late = max(sizes[: len(sizes) // 2]), max(sizes[len(sizes) // 2 :])
    table.add(
        "Peak memory, second half",
        mb(late),
        f"{mb(early)}, first half",
        f"{late / early:.2f}",
        "1.2",
        met=late <= 1.2 * early,
    )


def tool_loop(steps):
    messages = [user("Read it all.")]
    for step in range(steps):
        function = {"name": "read", "arguments": json.dumps({"page": step})}
        messages += [
            {"role": "assistant", "tool_calls": [{"id": f"c{step}", "function": function}]},
            {"role": "tool", "tool_call_id": f"c{step}", "content": 'echo "$HOME" café\n' * 190},
        ]
    return {"model": "gemini", "messages": messages, "stream": True}


def large_conversations(table, bridge):
    caller, monitor = Caller(bridge.port), Caller(bridge.port)
    small = caller.median(9, CHAT, tool_loop(40))
    with sampling(lambda: monitor.time("/health"), 0.005) as waits:
        large = caller.median(9, CHAT, tool_loop(400))
    table.add(
        "A 2 MB conversation, median",
        ms(large),
        f"{ms(small)}, 200 KB",
        f"{large / small:.1f}",
        "15",
        met=large <= 15 * small,
    )
    table.add(
        "Slowest `/health` meanwhile",
        ms(max(waits)),
        f"{ms(large)}, that request",
        f"{max(waits) / large:.2f}",
        "0.5",
        met=max(waits) <= large / 2,
    )


def discovery(table, bridge):
    caller = Caller(bridge.port)

    def slowest_median():
        return max(
            caller.median(200, "/api/tags"), caller.median(200, "/api/show", {"model": FLASH})
        )

    idle = slowest_median()
    with ExitStack() as held:
        for _ in range(5):
            held.enter_context(bridge.begin(chat_body("hold the slot")))
        eventually(lambda: bridge.queue["active_requests"] == 5)
        time.sleep(0.5)
        busy = slowest_median()
    table.add(
        "Discovery with five slots busy, median",
        ms(busy),
        f"{ms(idle)}, idle",
        f"{busy / idle:.2f}",
        "5 ms",
        met=busy < 0.005,
    )


@contextmanager
def litellm(program, folder, upstream):
    port = spare_port()
    target = {"model": f"gemini/{FLASH}", "api_key": "unused", "api_base": f"{upstream.url}/v1beta"}
    environment = sealed_environment(folder) | {"LITELLM_LOCAL_MODEL_COST_MAP": "True"}
    config = {
        "model_list": [{"model_name": "gemini", "litellm_params": target}],
        "general_settings": {"master_key": TOKEN},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    command = [
        program,
        "--config",
        folder / "config.yaml",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    with listening(command, port, folder, environment, 180) as process:
        yield port, process.pid


def warm_figures(port, pid):
    caller = Caller(port)
    caller.median(30, CHAT, HELLO)
    return caller.median(300, CHAT, HELLO), memory_of(family(pid))


def direct_route(table, bridge, upstream, peer):
    ours, our_size = warm_figures(bridge.port, bridge.process.pid)
    path = f"/v1beta/models/{FLASH}:streamGenerateContent?alt=sse"
    bare = Caller(int(upstream.url.rpartition(":")[2])).median(300, path, {"contents": []})
    if not peer:
        print(f"\nDirect route: {ms(ours)} and {mb(our_size)}; the bare stand-in: {ms(bare)}.")
        return
    with litellm(peer, bridge.folder.with_name("litellm"), upstream) as (port, pid):
        theirs, their_size = warm_figures(port, pid)
    table.add(
        "Direct route, median",
        ms(ours),
        f"{ms(theirs)}, LiteLLM",
        f"{ours / theirs:.2f}",
        "0.25",
        met=ours <= theirs / 4,
    )
    table.add(
        "Direct route, memory",
        mb(our_size),
        f"{mb(their_size)}, LiteLLM",
        f"{our_size / their_size:.2f}",
        "0.25",
        met=our_size <= their_size / 4,
    )
    print(f"\nThe bare stand-in: {ms(bare)}.")


def usage_report(table, bridge):
    def time_report():
        began = time.perf_counter()
        output = bridge.command("usage", "--days", "0", "--json").stdout
        return time.perf_counter() - began, sum(row["requests"] for row in json.loads(output))

    empty, _ = time_report()
    with closing(sqlite3.connect(bridge.state / "usage.sqlite3")) as database:
        for day in range(1000):
            record = Record(RecordedCaller("id", "openai", "bench"), "gemini", "cli", FLASH, True)
            record.time -= day * 86400
            append(database, [as_row(record)] * 1000)
    full, counted = time_report()
    assert counted == 1_000_000
    table.add(
        "`usage` over a million rows",
        ms(full),
        f"{ms(empty)}, no rows",
        f"{full / empty:.2f}",
        "1 s",
        met=full < 1,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--litellm", metavar="PROGRAM", help="also measure this LiteLLM proxy")
    peer = parser.parse_args().litellm
    table = Verdicts("Measure", "Bridge", "Against", "Ratio", "Target")
    with tempfile.TemporaryDirectory() as name, stand_in() as upstream:
        folder = Path(name)

        def bridge(name, **settings):
            return Bridge(folder / name, upstream, LOG_LEVEL="INFO", **settings)

        with bridge("versus").start() as warm:
            against_a_process_for_each(table, warm, ProcessForEach(folder / "plain", upstream))
        with bridge("endurance").start(ready=False) as warm:
            endurance(table, warm, cold_start=Caller(warm.port).time(CHAT, HELLO))
        with bridge("large").start() as warm:
            large_conversations(table, warm)
        with bridge("discovery").start() as warm:
            discovery(table, warm)
        usage_report(table, bridge("usage"))
        with bridge("direct", BACKEND="gemini-api").start() as direct:
            direct_route(table, direct, upstream, peer)
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
