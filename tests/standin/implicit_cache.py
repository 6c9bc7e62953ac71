"""Google's implicit cache: the start that a request shares with an earlier one is cheaper.

Google publishes the shortest prefix and the order. It does not promise a hit, as this does.
"""

import json
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from tests.standin.loopback import Received, Reply, sse

SHORTEST_PREFIX = 4096  # tokens


def prompt_of(received: Received) -> str:
    """What is matched, in Google's order, with each value spelled as it was sent."""
    body = received.body
    pieces = [body.get("tools"), body.get("systemInstruction"), *body["contents"]]
    return "".join(json.dumps(piece) + "\n" for piece in pieces)


def with_implicit_cache(answer: Callable[[Received], Reply]) -> Callable[[Received], Reply]:
    """Gives each answer the counts of its input. A cache is for one key and one model."""
    prompts: dict[tuple[str, str], list[str]] = defaultdict(list)

    def counted(received: Received) -> Reply:
        reply = answer(received)
        if reply.status != 200:
            return reply
        prompt = prompt_of(received)
        earlier = prompts[received.headers["x-goog-api-key"], received.target.partition(":")[0]]
        shared = max((_shared_length(prompt, other) for other in earlier), default=0) // 4
        earlier.append(prompt)
        *steps, last = reply.steps
        chunk = json.loads(last.removeprefix(b"data:"))
        chunk["usageMetadata"]["promptTokenCount"] = len(prompt) // 4
        if shared >= SHORTEST_PREFIX:
            chunk["usageMetadata"]["cachedContentTokenCount"] = shared
        return replace(reply, steps=[*steps, sse(chunk)])

    return counted


def _shared_length(prompt: str, other: str) -> int:
    if prompt.startswith(other):
        return len(other)
    return len(os.path.commonprefix([prompt, other]))  # noqa: RUF071
