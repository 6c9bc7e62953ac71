"""What each kind of input costs the bridge, at its usual size and at ten times that."""

import base64
import http.client
import json
import re
import time
from contextlib import closing
from functools import cache, partial
from typing import NamedTuple

import psutil

from tests.load.measuring import MB, Caller, Verdicts, mb, ms, processor_time, sampling
from tests.load.stand_in import stand_in
from tests.standin.loopback import Reply, json_reply, sse
from tests.standin.replies import chunk, inline
from tests.support.bridge import CHAT, FLASH, TOKEN, chat_body, eventually, user
from tests.support.samples import CITY
from tests.support.upstream import pause, text, thought

MOST_TIMES, MOST_WAIT = 12, 0.1
# Smaller figures are noise: the system counts time in ticks, and Python reuses freed memory.
LEAST_TIME, LEAST_MEMORY = 0.02, 8 * MB
MOST_HELD = 200 * MB
ROUNDS = 3
EMBEDDER, RESPONSES = "gemini-embedding-001", "/v1/responses"
EXCERPT = "A line of a file. " * 50
END = chunk(finish="STOP")


def cited(count):
    sentences = [f"Fact {n:05} is about the café by the harbour, and more. " for n in range(count)]
    size = len(sentences[0].encode())
    supports = [
        {
            "segment": {"startIndex": n * size, "endIndex": (n + 1) * size, "text": sentence},
            "groundingChunkIndices": [n],
        }
        for n, sentence in enumerate(sentences)
    ]
    pages = [{"web": {"uri": f"https://example.com/{n}", "title": "A page"}} for n in range(count)]
    metadata = {"groundingChunks": pages, "groundingSupports": supports}
    return text("".join(sentences)) + sse({"candidates": [{"groundingMetadata": metadata}]})


ANSWERS = {
    "thoughts": lambda count: thought("Let me think.") * count + text("Done."),
    "chunks": lambda count: text("A few more words. ") * count,
    "citations": cited,
    "megabytes": cache(lambda count: chunk(inline("image/png", bytes(count * 10**6)))),
}


@cache
def vectors(count):
    values = [round((n * 7919 % 1000 - 500) / 9973, 9) for n in range(3072)]
    return json_reply({"embeddings": [{"values": values}] * count})


def respond(received):
    """Answers as the prompt says, such as with `send 300 thoughts`."""
    if "batchEmbedContents" in received.target:
        return vectors(len(received.body["requests"]))
    if b"never end" in received.raw:
        return Reply([text("word " * 2000) * 100, pause(0.005)] * 400 + [pause(600)])
    asked = re.search(rb"send (\d+) (\w+)", received.raw)
    return Reply([ANSWERS[asked[2].decode()](int(asked[1])) if asked else text("Hello."), END])


class Failed(Exception):
    """The bridge did not give the answer."""


def post(bridge, path, body):
    """Reads the whole answer, and returns its first and last megabytes."""
    headers = {"authorization": f"Bearer {TOKEN}", "content-type": "application/json"}
    with closing(http.client.HTTPConnection("127.0.0.1", bridge.port, timeout=120)) as connection:
        connection.request("POST", path, json.dumps(body).encode(), headers)
        response = connection.getresponse()
        first, last = response.read(MB), b""
        while piece := response.read(MB):
            last = piece
    if response.status != 200:
        raise Failed(f"status {response.status}")
    if re.search(rb'"error": ?[{"]', first + last):
        raise Failed("an error in the stream")
    return first + last


def ask(dialect, kind, bridge, count, stream=True, **more):
    prompt = f"send {count} {kind}"
    chat = chat_body(prompt, model=FLASH, stream=stream, **more)
    path, body = {
        "chat": (CHAT, chat),
        "Anthropic": ("/v1/messages", chat | {"max_tokens": 60_000}),
        "Ollama": ("/api/chat", chat),
        "Responses": (RESPONSES, {"model": FLASH, "input": prompt, "stream": stream, **more}),
        "Gemini": (
            f"/v1beta/models/{FLASH}:streamGenerateContent?alt=sse",
            {"contents": [{"role": "user", "parts": [{"text": prompt}]}]},
        ),
    }[dialect]
    post(bridge, path, body)


def tools(count):
    tool = {"type": "function", "description": "Looks it up. " * 100, "parameters": CITY}
    return [tool | {"name": f"tool_{n}"} for n in range(count)]


def hidden_thoughts(bridge, count):
    ask("Responses", "thoughts", bridge, count, tools=tools(count))


def references(bridge, count):
    body = {"model": FLASH, "input": "Hi", "tools": tools(count)}
    item = json.loads(post(bridge, RESPONSES, body))["output"][-1]
    turns = [user("Go on."), {"type": "item_reference", "id": item["id"]}] * count
    post(bridge, RESPONSES, body | {"input": [*turns, user("Go on.")]})


def step(number):
    call = {"type": "function_call", "call_id": f"c{number}", "name": "tool_0", "arguments": "{}"}
    return [call, {"type": "function_call_output", "call_id": f"c{number}", "output": EXCERPT}]


def as_an_agent(bridge, turns):
    body = {"model": FLASH, "input": [user("Hi"), *turns], "tools": tools(1), "store": False}
    post(bridge, RESPONSES, body)


def steps(bridge, count):
    as_an_agent(bridge, [item for number in range(count) for item in step(number)])


def texts_after_a_result(bridge, count):
    as_an_agent(bridge, [*step(0), user([{"type": "input_text", "text": EXCERPT}] * count)])


def stop_sequences(bridge, count):
    stops = [f"{n} {count} {time.time()}".ljust(count * 10, "x") for n in range(count)]
    ask("chat", "chunks", bridge, 2000, stop=stops)


def embeddings(path, bridge, count):
    post(bridge, path, {"model": EMBEDDER, "input": [f"Text {n}" for n in range(count)]})


def gemini_embeddings(bridge, count):
    one = {"model": f"models/{EMBEDDER}", "content": {"parts": [{"text": "Text"}]}}
    for _ in range(count // 100):  # Google takes no more in one batch
        post(bridge, f"/v1beta/models/{EMBEDDER}:batchEmbedContents", {"requests": [one] * 100})


def chained_photo(bridge, kilobytes):
    """Fails if the chain pushes an earlier conversation out of the store."""

    def turn(content, after=None):
        body = {"model": FLASH, "input": [user(content)], "previous_response_id": after}
        return json.loads(post(bridge, RESPONSES, body))["id"]

    photo = base64.b64encode(b"\x89PNG" + bytes(kilobytes * 1000)).decode()
    other = turn("Remember me.")
    last = turn([{"type": "input_image", "image_url": f"data:image/png;base64,{photo}"}])
    for _ in range(13):
        last = turn("Go on.", last)
    turn("Do you?", other)


def picture_in(bridge, megabytes):
    photo = base64.b64encode(b"\x89PNG" + bytes(megabytes * 10**6)).decode()
    part = {"type": "image_url", "image_url": f"data:image/png;base64,{photo}"}
    post(bridge, CHAT, chat_body([part], model=FLASH))


def picture_out(bridge, megabytes):
    post(bridge, "/v1/images/generations", {"prompt": f"send {megabytes} megabytes"})


def pieces(bridge, count):
    as_an_agent(bridge, [user([{"type": "input_text", "text": EXCERPT * 2}] * count)])


WRITERS = ("chat", "Anthropic", "Responses", "Ollama", "Gemini")
# Each is a name, the usual size, and a function of the bridge and the size.
ON_BOTH_ROUTES = [
    ("chunks in one burst, chat", 2000, partial(ask, "chat", "chunks")),
    ("MB of picture, sent", 2, picture_in),
    ("MB of picture, drawn", 2, picture_out),
    ("pieces of 1.8 kB in a message", 300, pieces),
    ("embeddings, Gemini", 200, gemini_embeddings),
]
INPUTS = [
    ("tools and as many hidden thoughts, Responses", 30, hidden_thoughts),
    ("`item_reference`s and as many tools", 30, references),
    ("steps in an agent's history", 50, steps),
    ("pieces of text after a tool's result", 300, texts_after_a_result),
    ("stop sequences, each ten times as long as their number", 10, stop_sequences),
    *((f"citations, {each}", 200, partial(ask, each, "citations")) for each in WRITERS[:3]),
    ("kB of photo, and 13 chained turns", 400, chained_photo),
    *((f"chunks in one burst, {each}", 2000, partial(ask, each, "chunks")) for each in WRITERS[1:]),
    ("chunks, as a whole answer", 2000, partial(ask, "Anthropic", "chunks", stream=False)),
    *ON_BOTH_ROUTES,
    ("embeddings, OpenAI", 200, partial(embeddings, "/v1/embeddings")),
    ("embeddings, Ollama", 200, partial(embeddings, "/api/embed")),
]


class Cost(NamedTuple):
    seconds: float  # of the bridge's own processor time
    growth: int  # of its resident size, at the peak
    wait: float  # of the slowest `/health`
    busy: float  # the most processor time that the bridge used during one `/health`


def cost_of(bridge, work):
    process, monitor = psutil.Process(bridge.process.pid), Caller(bridge.port)

    worked = partial(processor_time, process)

    def health():
        """The wait, and the bridge's work during it. A busy machine lengthens only the first."""
        before = worked()
        return monitor.time("/health"), worked() - before

    health()
    size, began = process.memory_info().rss, worked()
    with (
        sampling(lambda: process.memory_info().rss, 0.005) as sizes,
        sampling(health, 0.02) as waits,
    ):
        work()
    return Cost(worked() - began, max(*sizes, size) - size, *map(max, zip(*waits, strict=True)))


def over_rounds(costs):
    """Takes the least time, since a busy machine only adds to it, and the worst of the rest."""
    seconds, *others = zip(*costs, strict=True)
    return Cost(min(seconds), *map(max, others))


def add_input(table, bridge, name, usual, send):
    name = f"{usual:,} and {usual * 10:,} {name}"
    try:
        runs = [cost_of(bridge, partial(send, bridge, n)) for n in (usual, usual * 10) * ROUNDS]
    except Failed as failure:
        table.add(name, f"failed: {failure}", *["none"] * 5, met=False)
        return
    small, large = over_rounds(runs[::2]), over_rounds(runs[1::2])
    slower = large.seconds / max(small.seconds, LEAST_TIME)
    larger = large.growth / max(small.growth, LEAST_MEMORY)
    wait = max(small.wait, large.wait)
    cells = (
        name,
        f"{small.seconds * 1000:,.0f} and {large.seconds * 1000:,.0f} ms",
        f"{slower:.1f}",
        f"{small.growth / MB:,.0f} and {mb(large.growth)}",
        f"{larger:.1f}",
        ms(wait),
        ms(max(small.busy, large.busy)),
    )
    if send in (picture_in, picture_out):  # only the larger outgrows the memory that is reused
        table.add(*cells, met=wait <= MOST_WAIT)
    else:
        table.add(*cells, met=max(slower, larger) <= MOST_TIMES and wait <= MOST_WAIT)


def add_endless(table, bridge, route, stream):
    """The stand-in sends 400 MB and never ends, and the client reads none of it."""
    process = psutil.Process(bridge.process.pid)
    too_large, has_ended = process.memory_info().rss + MOST_HELD, False

    def stall():
        nonlocal has_ended
        with bridge.begin(chat_body("never end", model=FLASH, stream=stream)):
            eventually(lambda: bridge.queue["active_requests"])
            eventually(
                lambda: not bridge.queue["active_requests"] or process.memory_info().rss > too_large
            )
            has_ended = not bridge.queue["active_requests"]

    seconds, growth, wait, busy = cost_of(bridge, stall)
    name = f"An endless {'stream that is not read' if stream else 'whole answer'}{route}"
    met = has_ended and growth <= MOST_HELD and wait <= MOST_WAIT
    table.add(name, ms(seconds), "none", mb(growth), "none", ms(wait), ms(busy), met=met)


def measure(new_bridge):
    """Prints the table, and returns how many rows missed their targets."""
    table = Verdicts(
        "Input",
        "Processor time",
        "Ratio",
        "Memory growth",
        "Ratio",
        "Slowest `/health`",
        "Most work during one",
    )
    with stand_in(respond) as upstream:
        for route, backend, inputs in [
            ("", "gemini-api", INPUTS),
            (", CLI route", "cli", ON_BOTH_ROUTES),
        ]:
            rows = [partial(add_input, name=n + route, usual=u, send=s) for n, u, s in inputs]
            rows += [partial(add_endless, route=route, stream=each) for each in (True, False)]
            for number, add_row in enumerate(rows):
                # A new one for each row, or memory that an earlier row freed would hide growth.
                with new_bridge(f"{backend}-{number}", upstream, BACKEND=backend) as bridge:
                    ask("chat", "chunks", bridge.start(), 1)
                    add_row(table, bridge)
    return table.missed
