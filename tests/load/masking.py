"""What masking finds, what it changes by mistake, and what it costs."""

import json
import random
import sysconfig
import time
from pathlib import Path

from geminibridge.detection.finder import find_secrets
from tests.load.measuring import Caller, Verdicts, in_turns, ms
from tests.load.stand_in import stand_in
from tests.standin.loopback import Reply
from tests.standin.replies import chunk
from tests.support import made_up_secrets as made_up
from tests.support.bridge import CHAT, chat_body, user
from tests.support.samples import called, result

SUFFIXES = {".py", ".js", ".mjs", ".ts", ".json", ".yaml", ".yml", ".toml", ".lock", ".cfg", ".md"}
SKIPPED = {"test", "tests", "idle_test", "site-packages", "__pycache__"}
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
# Repeated, each gives some rule as much work as it can have.
HOSTILE = ["pass=", 'password="', "password: a.b\n", "://a:b@", "mysql ", "eyJ", "token 1", "0a"]


def ordinary_texts(folder):
    for path in sorted(folder.rglob("*")):
        is_skipped = SKIPPED & set(path.relative_to(folder).parts)
        if path.suffix in SUFFIXES and path.is_file() and not is_skipped:
            yield path.read_text("utf-8", "replace")


def add_found(table):
    found = []
    for file in made_up.secret_files("held_out"):
        for view in made_up.VIEWS:
            for seed in range(10):
                dice = random.Random(f"{seed}{view}{file['name']}")
                text, spans = made_up.filled(file["text"], dice, view)
                findings = find_secrets(text)
                found += [any(a <= at and end <= b for a, b, _ in findings) for at, end in spans]
    share = sum(found) / len(found)
    table.add("Named secrets found in the held-out files", f"{share:.1%}", "95%", met=share >= 0.95)


def add_false_alarms(table, name, folder):
    lines = changed = 0
    for text in ordinary_texts(folder):
        lines += text.count("\n") + 1
        changed += len({text.count("\n", 0, start) for start, _, _ in find_secrets(text)})
    is_met = changed * 50_000 <= lines
    table.add(f"Lines changed in {name}", f"{changed} of {lines:,}", "1 in 50,000", met=is_met)


def add_growth(table):
    def seconds(text):
        began = time.process_time()
        find_secrets(text)
        return max(time.process_time() - began, 0.005)

    def growth(unit):
        small, large = in_turns(5, lambda: seconds(unit * 3000), lambda: seconds(unit * 30_000))
        return large / small

    worst = max(map(growth, HOSTILE))
    table.add(
        "Time for ten times the most hostile text", f"{worst:.1f} times", "12", met=worst <= 12
    )


def respond(_received):
    return Reply([chunk({"text": "Done."}, finish="STOP")])


def agents_history():
    """Returns 25 tools, and 150 steps of real code with a .env among them: about 700 kB."""
    code = (text[:4200] for text in ordinary_texts(STANDARD_LIBRARY) if len(text) > 4200)
    env, _ = made_up.filled(made_up.secret_files("tuned")[0]["text"], random.Random(1))
    messages = [user("Mend it.")]
    for step in range(150):
        messages += [
            called(f"c{step}", name="tool0"),
            result(f"c{step}", next(code) if step else env),
        ]
    fields = {f"field{n}": {"type": "string", "description": f"The {n}th."} for n in range(8)}
    schema = {"type": "object", "properties": fields}
    tools = [
        {
            "type": "function",
            "function": {
                "name": f"tool{n}",
                "description": next(code)[:1000],
                "parameters": schema,
            },
        }
        for n in range(25)
    ]
    return tools, messages, code


def add_next_turn(table, new_bridge):
    tools, messages, code = agents_history()
    last_steps = [next(code) for _ in range(200)]

    def next_turn(bridge):
        caller, texts = Caller(bridge.port), iter(last_steps)

        def send():
            step = [called("last", name="tool0"), result("last", next(texts))]
            return caller.time(CHAT, chat_body(messages=[*messages, *step], tools=tools))

        send()
        return send

    with (
        stand_in(respond) as upstream,
        new_bridge("masking", upstream, BACKEND="gemini-api") as on,
        new_bridge("no masking", upstream, BACKEND="gemini-api", MASK_SECRETS=0) as off,
    ):
        masked, plain = in_turns(150, next_turn(on.start()), next_turn(off.start()))
    size = len(json.dumps([messages, tools])) // 1000
    more = masked - plain
    figure = f"{ms(more)} more, or {masked / plain:.2f} times"
    table.add(f"The next turn of a history of {size} kB", figure, "5 ms more", met=more < 0.005)


def measure(new_bridge):
    """Returns how many targets were missed."""
    table = Verdicts("Masking", "Found", "Target")
    add_found(table)
    add_false_alarms(table, "the standard library", STANDARD_LIBRARY)
    add_false_alarms(table, "the installed packages", Path(sysconfig.get_path("purelib")))
    add_growth(table)
    add_next_turn(table, new_bridge)
    return table.missed
