"""Speed and memory, as ratios within one run, against a stand-in that answers at once."""

import argparse
import base64
import itertools
import json
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path

from geminibridge.state.stored_ledger import StoredLedger
from tests.load import masking, real_work, scaling
from tests.load.measuring import MB, Caller, Verdicts, family, in_turns, mb, memory_of, ms, sampling
from tests.load.peers import ProcessForEach, bare_quart, litellm, portkey
from tests.load.stand_in import stand_in
from tests.load.work_samples import one_word
from tests.standin.loopback import Reply
from tests.standin.replies import chunk, inline
from tests.support.bridge import CHAT, FLASH, Bridge, chat_body, eventually, user
from tests.support.programs import unpack
from tests.support.samples import tool
from tests.support.scripted_core import enter, finished
from tests.support.upstream import Upstream, pause, says

HELLO = chat_body("hi", stream=True)
COUNTS = itertools.count(7)


@cache
def picture():
    return chunk(inline("image/png", bytes(20_000_000)), finish="STOP")


def respond(received):
    """The same work for every program, so without the strict rules."""
    if b"hold the slot" in received.raw[:200]:
        return says(pause(600))
    if b"a large picture" in received.raw[:200]:
        return Reply([picture()])
    # No two answers have the same counts, so that no price is known from an earlier one.
    answer = chunk({"text": "Hello."}, finish="STOP", promptTokenCount=next(COUNTS))
    is_whole = ":generateContent" in received.target  # how the peers ask
    return Reply([answer[5:]], 200, "application/json") if is_whole else Reply([answer])


def burst(one_request, memory):
    with sampling(memory, 0.05) as sizes, ThreadPoolExecutor(5) as pool:
        began = time.perf_counter()
        list(pool.map(one_request, range(20)))
        seconds = time.perf_counter() - began
    return seconds, max(sizes)


def against_a_process_for_each(table, bridge, plain):
    plain.time()
    theirs, ours = in_turns(5, plain.time, partial(Caller(bridge.port).median, 5, CHAT, HELLO))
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


def between_the_routes(table, cli, direct):
    sides = [partial(Caller(each.port).time, CHAT, HELLO) for each in (cli, direct)]
    through_cli, ours = in_turns(200, *sides)
    against = f"{ms(through_cli)}, the CLI route"
    table.show(
        "Direct route, one stream, median", ms(ours), against, f"{ours / through_cli:.2f}", "none"
    )
    ours, theirs = size_of(direct), size_of(cli)
    table.show(
        "Direct route, memory",
        mb(ours),
        f"{mb(theirs)}, the CLI route",
        f"{ours / theirs:.2f}",
        "none",
    )


def against_a_commit(table, bridge, other, commit):
    sides = [real_work.timed(Caller(each.port), one_word) for each in (bridge, other)]
    in_turns(100, *sides)
    ours, theirs = in_turns(2000, *sides)
    table.at_most(
        1, "A one-word answer, median", ms(ours), f"{ms(theirs)}, {commit}", ours / theirs
    )


def processor_time(bridge, *command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    bridge.command(*command).check_returncode()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def commands_against_a_commit(table, bridge, other, commit):
    for command in ("launch -- true", "token", "status", "connect zed"):
        sides = [partial(processor_time, each, *command.split()) for each in (bridge, other)]
        ours, theirs = in_turns(9, *sides)
        measure, against = f"`{command}`, processor time", f"{ms(theirs)}, {commit}"
        table.at_most(1.1, measure, ms(ours), against, ours / theirs)


def size_of(bridge):
    return memory_of(family(bridge.process.pid))


def endurance(table, bridge, fresh, cold_start):
    caller = Caller(bridge.port)
    request = partial(caller.time, CHAT, HELLO)
    with sampling(partial(size_of, bridge), 0.05) as sizes:
        times = [request() for _ in range(900)]
        late, early = in_turns(100, request, partial(Caller(fresh.port).time, CHAT, HELLO))
        times += [request() for _ in range(500)]  # through a worker's hand-over
    against = f"{ms(early)}, another bridge's first 100"
    table.at_most(1.3, "Requests 900 to 1,000, median", ms(late), against, late / early)
    slowest, against = max(times), f"{ms(cold_start)}, a cold start"
    table.at_most(0.5, "Slowest of 1,500", ms(slowest), against, slowest / cold_start)
    peak = max(sizes)
    table.add("Peak memory over those", mb(peak), "", "", "700 MB", met=peak <= 700 * MB)


def awkward_characters(table, bridge):
    caller = Caller(bridge.port)
    sides = [
        partial(caller.time, CHAT, chat_body(text * 2_000_000, tools=[tool()]))
        for text in ("$a", "ab")
    ]
    dollars, letters = in_turns(7, *sides)
    against = f"{ms(letters)}, 4 MB of letters"
    table.at_most(
        1.3,
        "4 MB of dollar signs, which the CLI would expand, median",
        ms(dollars),
        against,
        dollars / letters,
    )


def large_images(bridge):
    image = base64.b64encode(b"\x89PNG" + bytes(24_000_000)).decode()
    body = chat_body([{"type": "image_url", "image_url": f"data:image/png;base64,{image}"}])
    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda _: Caller(bridge.port).time(CHAT, body), range(5)))


def large_pictures(table, bridge):
    monitor, body = Caller(bridge.port), {"prompt": "a large picture"}

    def draw(_=None):
        return Caller(bridge.port).time("/v1/images/generations", body)

    with sampling(lambda: monitor.time("/health"), 0.005) as waits, ThreadPoolExecutor(5) as pool:
        slowest = max(pool.map(draw, range(5)))
    measure, against = "Slowest `/health` during five 20 MB pictures", f"{ms(slowest)}, those"
    table.at_most(0.2, measure, ms(max(waits)), against, max(waits) / slowest)


def pauses(table, loaded, paced):
    """One wait serves both: the loaded bridges idle while the paced ones send now and then."""
    sizes = {}
    for turn in range(10):
        for bridge, _ in paced.values():
            Caller(bridge.port).time(CHAT, HELLO)
        if turn == 6:
            sizes = {name: size_of(bridge) for name, bridge in loaded.items()}
        time.sleep(10)
    for name, size in sizes.items():
        table.add(f"A minute idle after {name}", mb(size), "", "", "350 MB", met=size <= 350 * MB)
    time.sleep(55)
    for name, (bridge, upstream) in paced.items():
        Caller(bridge.port).time(CHAT, HELLO)
        count = upstream.server.accepted
        measure = f"{name}: connections for ten requests 10 s apart, and one 65 s later"
        table.add(measure, count, "", "", "1", met=count == 1)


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
    body, slowest = tool_loop(400), []

    def monitored():
        with sampling(lambda: monitor.time("/health"), 0.005) as waits:
            seconds = caller.time(CHAT, body)
        slowest.append(max(waits))
        return seconds

    small, large = in_turns(21, partial(caller.time, CHAT, tool_loop(40)), monitored)
    table.add(
        "A 2 MB conversation, median",
        ms(large),
        f"{ms(small)}, 200 KB",
        f"{large / small:.1f}",
        "15",
        met=large <= 15 * small,
    )
    wait, measure = statistics.median(slowest), "Slowest `/health` during each, median"
    table.at_most(0.5, measure, ms(wait), f"{ms(large)}, that request", wait / large)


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


def memory_against(table, bridge, name, peer):
    with peer as (caller, pid):
        whole = chat_body("hi", model=FLASH)
        in_turns(500, *(partial(each.time, CHAT, whole) for each in (Caller(bridge.port), caller)))
        ours, theirs = size_of(bridge), memory_of(family(pid))
    table.at_most(1, "Direct route, memory", mb(ours), f"{mb(theirs)}, {name}", ours / theirs)


def framework_alone(table, bare, peer):
    """Shows how much of Portkey's time is gone before the bridge's own code has run."""
    with bare as ours, peer as (theirs, _):
        sides = [partial(each.time, CHAT, chat_body("hi", model=FLASH)) for each in (ours, theirs)]
        in_turns(1050, *sides)
        floor, portkeys = in_turns(1000, *sides)
    cells = ms(floor), f"{ms(portkeys)}, Portkey", f"{floor / portkeys:.2f}"
    table.show("A bare Quart relay in place of the bridge, the next 1,000", *cells, "none")


def usage_report(table, bridge):
    def time_report():
        began = time.perf_counter()
        output = bridge.command("usage", "--days", "0", "--json").stdout
        return time.perf_counter() - began, sum(row["requests"] for row in json.loads(output))

    empty, _ = time_report()
    for days in range(0, 1000, 25):  # a ledger drops rows once too many wait for the disk
        with closing(StoredLedger(bridge.state / "usage.sqlite3")) as ledger:
            for number in range(25_000):
                enter(ledger, finished(FLASH, time=time.time() - (days + number % 25) * 86400))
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


TABLES = {"real-work": real_work, "scaling": scaling, "masking": masking}


def table_of(module, commit=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        code = unpack(commit, folder / "code") if commit else {}

        def bridge(name, upstream, **settings):
            return Bridge(folder / name, upstream, LOG_LEVEL="INFO", **code, **settings)

        return module.measure(bridge)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--commit", help="only compare a request and the commands with that commit's"
    )
    parser.add_argument(
        "--only", choices=TABLES, help="only that table; with --commit, for that commit's code"
    )
    options = parser.parse_args()
    if options.only:
        sys.exit(bool(table_of(TABLES[options.only], options.commit)))
    table = Verdicts("Measure", "Bridge", "Against", "Ratio", "Target")
    with tempfile.TemporaryDirectory() as name, stand_in(respond) as upstream:
        folder = Path(name)

        def bridge(name, **settings):
            return Bridge(folder / name, upstream, LOG_LEVEL="INFO", **settings)

        if options.commit:
            code = unpack(options.commit, folder / "code")
            with (
                bridge("now", BACKEND="gemini-api").start() as now,
                bridge("then", BACKEND="gemini-api", **code).start() as then,
            ):
                against_a_commit(table, now, then, options.commit)
                commands_against_a_commit(table, now, then, options.commit)
            sys.exit(bool(table.missed))
        with bridge("versus").start() as warm:
            against_a_process_for_each(table, warm, ProcessForEach(folder / "plain", upstream))
        with bridge("cli").start() as cli, bridge("api", BACKEND="gemini-api").start() as direct:
            between_the_routes(table, cli, direct)
        with bridge("large").start() as warm:
            large_conversations(table, warm)
            awkward_characters(table, warm)
        with bridge("discovery").start() as warm:
            discovery(table, warm)
        usage_report(table, bridge("usage"))
        with bridge("direct", BACKEND="gemini-api").start() as direct:
            memory_against(table, direct, "Portkey", portkey(folder / "portkey", upstream))
            memory_against(table, direct, "LiteLLM", litellm(folder / "litellm", upstream))
        bare = bare_quart(folder / "bare", upstream)
        framework_alone(table, bare, portkey(folder / "portkey again", upstream))
        with ExitStack() as stack:
            fresh, pictured = (stack.enter_context(bridge(n)).start() for n in ("new", "images"))
            worn = stack.enter_context(bridge("endurance")).start(ready=False)
            endurance(table, worn, fresh, cold_start=Caller(worn.port).time(CHAT, HELLO))
            large_images(pictured)
            large_pictures(table, pictured)
            paced = {}
            for route, backend in [("CLI route", "cli"), ("Direct route", "gemini-api")]:
                own = stack.enter_context(Upstream())
                slow = stack.enter_context(
                    Bridge(folder / backend, own, BACKEND=backend, DISCOVER_MODELS=0)
                )
                paced[route] = slow.start(), own
            pauses(
                table,
                {"1,500 requests": worn, "five large pictures in, and five out": pictured},
                paced,
            )
    print()
    sys.exit(bool(table.missed + sum(map(table_of, TABLES.values()))))


if __name__ == "__main__":
    main()
