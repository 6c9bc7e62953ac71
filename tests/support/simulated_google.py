"""The real Gemini provider and engine, with a function in Google's place, for the virtual clock."""

import asyncio
import json
from dataclasses import dataclass

from geminibridge.core.attempt_events import ReadyToSend, Sent
from geminibridge.core.clock import now
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.notes import Notes
from geminibridge.providers.google.base import BaseGeminiProvider
from geminibridge.providers.google.refusals import GOOGLE
from geminibridge.vendors import GEMINI_API
from tests.standin.replies import chunk
from tests.support.scripted_core import Core

REFUSES_AFTER = 0.2


@dataclass
class Send:
    time: float
    client: str
    model: str
    raw: str
    refusal: object = None


class SimulatedGoogle(BaseGeminiProvider):
    """`refuse` is given each `Send`, and returns one of the stand-in's refusals, or None."""

    def __init__(self, labels, refuse, seconds):
        super().__init__(Notes(), vertex=False)
        self.ring = KeyRing(lambda: [Key(name, f"secret-of-{name}") for name in labels])
        self.refuse, self.seconds, self.sends = refuse, seconds, []

    async def _transport(self, call, context, on_chunk, emit):
        await emit(ReadyToSend())
        await emit(Sent())
        send = Send(now(), context.client_id, context.model, json.dumps(call.body))
        self.sends.append(send)
        send.refusal = self.refuse(send)
        await asyncio.sleep(REFUSES_AFTER if send.refusal else self.seconds)
        if send.refusal:
            raise GOOGLE.from_response(send.refusal.status, send.refusal.steps[0].decode())
        answer = chunk({"text": "Hello"}, finish="STOP").removeprefix(b"data:")
        for event in on_chunk(json.loads(answer)):
            await emit(event)

    async def close(self):
        pass


def core_at_google(refuse, *, keys="A", seconds=2.5, **options):
    core = Core(wait=90, **options)
    core.provider = SimulatedGoogle(keys, refuse, seconds)
    core.engine.router.upstreams["main"].native_api = GEMINI_API
    return core
