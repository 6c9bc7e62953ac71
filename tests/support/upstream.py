"""The stand-in on a thread of its own, with replies that a test scripts."""

import asyncio
import re
import threading
from collections import deque
from contextlib import contextmanager
from functools import partial

from tests.standin.google import strictly
from tests.standin.habits import Natural
from tests.standin.loopback import LoopbackServer, json_reply
from tests.standin.replies import chunk, refusal
from tests.standin.storage import Storage
from tests.support.discovery_document import unknown_fields
from tests.support.interactions import Interactions

BAD_KEY = refusal(
    400,
    "API key not valid. Please pass a valid API key.",
    {"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": "API_KEY_INVALID"},
)


def google_rules(generate):
    """The stand-in's rules, after a check of each field against Google's discovery document."""
    respond = strictly(generate)

    def check_fields(received):
        if unknown := unknown_fields(received.target, received.body):
            return refusal(400, f"Not in the discovery document: {unknown}")
        return respond(received)

    return check_fields


def text(words):
    return chunk({"text": words})


def thought(words):
    return chunk({"text": words, "thought": True})


def function_call(name, signature=None, /, **arguments):
    signed = {"thoughtSignature": signature} if signature else {}
    return {"functionCall": {"name": name, "args": arguments}, **signed}


def says(*pieces, finish="STOP", **token_counts):
    steps = [text(piece) if isinstance(piece, str) else piece for piece in pieces]
    return Natural([*steps, chunk(finish=finish, **token_counts)])


def calls(*function_calls):
    return Natural([chunk(*function_calls, finish="STOP")])


def over_quota(seconds=37, quota="GenerateRequestsPerMinutePerProjectPerModel"):
    return refusal(
        429,
        "You exceeded your current quota.",
        {
            "@type": "type.googleapis.com/google.rpc.QuotaFailure",
            "violations": [{"quotaId": quota}],
        },
        {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": f"{seconds}s"},
    )


def pause(seconds):
    return partial(asyncio.sleep, seconds)


class Hold:
    """A step at which the answer waits for the test."""

    def __init__(self):
        self._released = False

    def release(self):
        self._released = True

    async def __call__(self):
        while not self._released:
            await asyncio.sleep(0.01)


class Upstream:
    """Answers what `rules` lets through. They are Google's, unless another service's are given.

    `default_reply` is the answer until a test scripts another.
    """

    def __init__(self, rules=google_rules, tls=None, default_reply=None):
        self._default_reply = default_reply or says("Hello", " there.")
        self.received, self.listings = [], []
        self._script = deque()
        self.storage = Storage(rules(self._next_reply))
        self._clear()
        self.server = LoopbackServer(partial(self._record, self.storage), tls)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        self._run(self.server.__aenter__())
        self.url = self.server.url
        return self

    def __exit__(self, *_):
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _close(self):
        """Also ends the connections that asyncio has accepted, and not yet handed to the server.

        One left open would fail whichever test is running when it is collected.
        """
        begun = set()
        while (tasks := asyncio.all_tasks()) - begun:  # until it has begun, none can clean up
            begun = tasks
            await asyncio.sleep(0)
        await self.server.__aexit__()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others)
        await asyncio.sleep(0)  # a transport closes its socket one step later

    def read_pending(self):
        """Returns once `received` has every request that has reached the stand-in's sockets."""
        self._run(self.server.read_pending())

    def reset(self):
        """Forgets the script and all requests, also those that the thread had yet to read."""
        self.read_pending()
        self._clear()

    @contextmanager
    def unscripted(self):
        """Gives the default reply for a while, and keeps no record of those requests."""
        saved = self.received, self._script, self.always
        self.received, self._script, self.always = [], deque(), self._default_reply
        try:
            yield
        finally:
            self.received, self._script, self.always = saved

    def _clear(self):
        self.received.clear()
        self.listings.clear()
        self._script.clear()
        self.storage.clear()
        self.interactions = Interactions()
        self.always = self._default_reply
        self.list_models = lambda _: json_reply({})

    def reply(self, *replies):
        """For the next requests, in order. Each is a Reply, or a function of the request."""
        self._script.extend(replies)

    @property
    def last(self):
        return self.received[-1]

    @property
    def body(self):
        return self.last.body

    def _record(self, respond, received):
        if Interactions.serves(received):
            self.received.append(received)
            return self.interactions(received)
        if received.method == "GET" and not Storage.serves(received):  # models, at any time
            self.listings.append(received)
            return self.list_models(received)
        self.received.append(received)
        return respond(received)

    def _next_reply(self, received):
        reply = self._script.popleft() if self._script else self.always
        return reply(received) if callable(reply) else reply

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


def copying_placeholders(answer):
    """Answers as `answer` does, but for `doctor`'s check that a model copies a placeholder."""

    def reply(received):
        if placeholder := re.search(rb"API_TOKEN=(\w+)", received.raw):
            return calls(function_call("sign_in", token=placeholder[1].decode()))
        return answer(received)

    return reply
