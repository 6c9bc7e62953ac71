"""The core with a scripted provider behind it, in this process."""

import asyncio
from collections import defaultdict, deque
from dataclasses import replace
from functools import partial

from geminibridge.core.attempt_events import ReadyToSend, Sent, UsageCounted
from geminibridge.core.caller import Caller, SpendLimits
from geminibridge.core.catalog import CHAT_FEATURES
from geminibridge.core.conversation import Conversation, Message, Text
from geminibridge.core.events import Finish, TextDelta, Usage
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.notes import Notes
from geminibridge.core.provider import Provider, Upstream
from geminibridge.core.records import AttemptRecord, GenerationRecord
from geminibridge.engine.budget import Budget
from geminibridge.engine.engine import Engine
from geminibridge.engine.ledger import Ledger
from geminibridge.engine.queue import SlotQueue
from geminibridge.policy.limits import HistoryLimits, Limits
from geminibridge.policy.naming import Alias, Naming
from geminibridge.policy.routing import Router
from geminibridge.providers.google.catalog import gemini_catalog
from geminibridge.providers.prices import GOOGLE, published_cost
from geminibridge.resources.ownership import ResourceOwnership
from geminibridge.settings import Settings
from geminibridge.vendors import GeminiNames
from geminibridge.wiring.pipeline import build_pipeline

FLASH, LITE, PRO = "gemini-3.8-flash", "gemini-3.5-flash-lite", "gemini-3.1-pro-preview"
CALLER = Caller("req_1", "openai", "test")
FOREVER = 10**6


class ScriptedProvider(Provider):
    """A script's steps are text, content, counts, seconds to wait, and an error to raise."""

    def __init__(self, labels):
        self.ring = KeyRing(lambda: [Key(name, f"secret-of-{name}") for name in labels], "No key.")
        self.scripts = defaultdict(deque)
        self.start_up = 0  # seconds before anything can be sent
        self.always = ["Hello", Usage(7, 3)]
        self.asked, self.conversations, self.hung_up, self.starts = [], [], 0, 0

    def script(self, model, *scripts):
        self.scripts[model].extend(scripts)

    async def generate(self, conversation, context, emit):
        if self.start_up:
            await asyncio.sleep(self.start_up)
        await emit(ReadyToSend())
        await emit(Sent())
        self.asked.append(f"{context.model}/{context.key.label}")
        self.conversations.append(conversation)
        scripts, reason = self.scripts[context.model], "stop"
        for step in scripts.popleft() if scripts else self.always:
            if isinstance(step, Exception):
                raise step
            try:
                if isinstance(step, Usage):
                    await emit(UsageCounted(step))
                elif isinstance(step, Finish):
                    reason = step.reason
                elif isinstance(step, int | float):
                    await asyncio.sleep(step)
                else:
                    await emit(TextDelta(step) if isinstance(step, str) else step)
            except BaseException:
                self.hung_up += 1
                raise
        return reason

    async def embed(self, request, context, emit):
        async def without_text(event):
            if not isinstance(event, TextDelta):
                await emit(event)

        await self.generate(request, context, without_text)
        return [[1.0] for _ in request.texts]

    def start(self):
        self.starts += 1

    async def close(self):
        pass


async def no_known_values(_caller):
    return frozenset()


def ask(model=FLASH, **fields):
    return Conversation(model, (Message("user", (Text("Hi"),)),), **fields)


class Core:
    """`main` serves Gemini ids; `plain` is a second provider, which can only chat."""

    def __init__(
        self, keys="A", slots=5, spend_limits=None, ledger=None, wait=0, fallbacks=(), **aliases
    ):
        self.provider, self.records = ScriptedProvider(keys), []
        self.ledger = ledger or Ledger()
        upstreams = {
            "main": Upstream(
                "main",
                CHAT_FEATURES | {"embedding"},
                True,
                lambda: self.provider,
                lambda: CHAT_FEATURES | {"embedding"},
                published_cost=partial(published_cost, GOOGLE),
            ),
            "plain": Upstream("plain", frozenset({"completion"}), False, lambda: self.provider),
        }
        declared = {name: Alias(tuple(targets)) for name, targets in aliases.items()}
        router = Router(
            gemini_catalog(),
            upstreams,
            defaults=["main"],
            naming=Naming(declared, GeminiNames(PRO, FLASH), fallbacks),
            default_model=FLASH,
        )
        limits = Limits(
            HistoryLimits(20, 100, 100_000),
            silence=30,
            total=600,
            wait=wait,
            silence_setting="GEMINI_CLI_TIMEOUT",
        )
        self.engine = Engine(
            router,
            build_pipeline(
                Settings(),
                ResourceOwnership(router.direct, file=None),
                lambda: b"key",
                no_known_values,
                Notes(),
            ),
            SlotQueue(slots, 30),
            limits,
            Budget(spend_limits or SpendLimits(), self.ledger),
        )
        self.engine.observers.append(self.records.append)
        self.script = self.provider.script

    async def submit(self, conversation=None, *, n=1, streamed=False, caller=CALLER):
        return await self.engine.submit([conversation or ask()] * n, caller, streamed=streamed)

    async def embed(self, request, caller=CALLER):
        return await self.engine.submit_embeddings(request, caller)

    async def events(self, conversation=None, **options):
        try:
            submission = await self.submit(conversation, **options)
            return [event async for _, event in submission.channel]
        finally:
            await asyncio.sleep(0)  # the accounts follow the answer

    async def text(self, conversation=None, **options):
        events = await self.events(conversation, **options)
        return "".join(event.text for event in events if isinstance(event, TextDelta))


def finished(model="model", usage=None, cost=None, **fields):
    """The record of a generation that had one attempt."""
    record = GenerationRecord(CALLER, "alias", "cli", model, False, outcome="ok", **fields)
    attempt = AttemptRecord("cli", model, Key("KEY"), usage or Usage(), "ok")
    record.attempts.append(replace(attempt, cost=cost, charge=cost or 0, is_sent=True))
    record.attempts[0].start(record.time)
    return record


def enter(ledger, record):
    """Enters a finished record as its generation would have."""
    for attempt in record.attempts:
        ledger.book(record.caller, replace(attempt, usage=None, cost=None, outcome="running"))
        ledger.settle(record.caller, attempt)
    ledger.count_request(record)
