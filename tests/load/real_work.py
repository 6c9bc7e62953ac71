"""Work of real size, against the faster of two other gateways."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from tests.load import work_samples as work
from tests.load.measuring import (
    MB,
    Caller,
    Verdicts,
    family,
    in_turns,
    mb,
    memory_of,
    ms,
    processor_time,
    sampling,
)
from tests.load.peers import litellm, portkey
from tests.load.stand_in import stand_in

# The work, the rounds, and the most that each route may take of the faster peer's time.
ROWS = {
    "An agent's turn": (work.openai_turn, 60, 0.5, 0.9),
    "A stream of 200 chunks": (work.stream, 100, 0.5, None),
    "A 4 MB photo": (work.photo, 40, 0.7, None),
    "100 embeddings": (work.embeddings, 20, 0.25, None),
    "A one-word answer": (work.one_word, 1000, None, None),
}
# Half of what release 2.2.0 took.
PEAK_LIMITS = {"gemini-api": 412 * MB, "cli": 700 * MB}


def timed(caller, make):
    return lambda: caller.time(*make())


def compare(rounds, make, callers):
    sides = [timed(caller, make) for caller in callers]
    in_turns(max(rounds // 4, 3), *sides)
    return in_turns(rounds, *sides)


def against_peers(direct, cli, peers):
    table = Verdicts("Work", "Direct", "CLI", "Portkey", "LiteLLM", "Ratio", "Target")
    for name, (make, rounds, target, cli_target) in ROWS.items():
        # Portkey has no batch of embeddings for Google.
        callers = [direct, cli, *(peers[1:] if make is work.embeddings else peers)]
        ours, through_cli, *theirs = compare(rounds, make, callers)
        times = [ms(ours), ms(through_cli), *[""] * (2 - len(theirs)), *map(ms, theirs)]
        ratio = ours / min(theirs)
        if target:
            table.add(name, *times, f"{ratio:.2f}", target, met=ratio <= target)
        else:
            table.show(name, *times, f"{ratio:.2f}", "see --commit")
        if cli_target:
            ratio = through_cli / min(theirs)
            cells = (f"{name}, on the CLI route", *[""] * 4, f"{ratio:.2f}", cli_target)
            table.add(*cells, met=ratio <= cli_target)
    return table.missed


def paced_streams(programs):
    """A stream at Google's pace takes as long everywhere, so what counts is processor time."""

    def for_each_chunk(caller, pid):
        processes = family(pid)
        before = sum(map(processor_time, processes))
        caller.time(*work.paced_stream())
        return (sum(map(processor_time, processes)) - before) / work.CHUNKS

    times = in_turns(3, *(partial(for_each_chunk, *program) for program in programs))
    table = Verdicts("Work", "Direct", "CLI", "Portkey", "LiteLLM", "Ratio", "Target")
    cells = [f"{seconds * 1000:.2f} ms" for seconds in times]
    ratio = times[0] / min(times[2:])
    table.add("Processor time for a paced chunk", *cells, f"{ratio:.2f}", 1, met=ratio <= 1)
    return table.missed


def in_each_dialect(direct, cli):
    """No dialect, and no alphabet, may take half as long again as the row that has a target."""
    table = Verdicts("An agent's turn", "Direct", "CLI", "Ratio to the first row", "Target")
    for dialect, turn in work.TURNS.items():
        for remark, options in (("", {}), (", not ASCII", {"is_ascii": False})):
            make = partial(turn, **options)
            sides = [timed(direct, make), timed(cli, make), timed(direct, work.openai_turn)]
            in_turns(3, *sides)
            ours, through_cli, usual = in_turns(15, *sides)
            table.at_most(1.5, dialect + remark, ms(ours), ms(through_cli), ours / usual)
    return table.missed


def large_bodies(new_bridge, upstream):
    table = Verdicts("Measure", "Found", "Target")
    for backend, limit in PEAK_LIMITS.items():
        with new_bridge(f"large-{backend}", upstream, BACKEND=backend).start() as bridge:
            monitor = Caller(bridge.port)
            picture = work.photo(20_000_000)
            Caller(bridge.port).time(*work.photo())
            with sampling(partial(monitor.time, "/health"), 0.005) as waits:
                for _ in range(3):
                    Caller(bridge.port).time(*picture)
            measure = f"{backend}: slowest `/health` during a 20 MB picture"
            table.add(measure, ms(max(waits)), "100 ms", met=max(waits) <= 0.1)

            body = work.photo(22_500_000)
            with (
                sampling(lambda: memory_of(family(bridge.process.pid)), 0.02) as sizes,
                ThreadPoolExecutor(12) as pool,
            ):
                for sent in [pool.submit(Caller(bridge.port).time, *body) for _ in range(12)]:
                    sent.result()
            measure = f"{backend}: peak memory of twelve 30 MB requests at once"
            table.add(measure, mb(max(sizes)), mb(limit), met=max(sizes) <= limit)
    return table.missed


def measure(new_bridge):
    with ExitStack() as stack:
        upstream = stack.enter_context(stand_in(work.respond))
        with ExitStack() as programs:
            bridges = [
                programs.enter_context(new_bridge(backend, upstream, BACKEND=backend)).start()
                for backend in ("gemini-api", "cli")
            ]
            direct, cli = (Caller(bridge.port) for bridge in bridges)
            folder = bridges[0].folder
            peers = [
                programs.enter_context(peer(folder / peer.__name__, upstream))
                for peer in (portkey, litellm)
            ]
            missed = against_peers(direct, cli, [caller for caller, _ in peers])
            print()
            ours = [(Caller(bridge.port), bridge.process.pid) for bridge in bridges]
            missed += paced_streams([*ours, *peers])
            print()
            missed += in_each_dialect(direct, cli)
        print()
        return missed + large_bodies(new_bridge, upstream)
