"""`doctor --live`: tries each ability for real."""

import asyncio
import base64
import io
import json
import secrets
import wave
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from geminibridge.commands.doctor_finding import Finding, fix, ok
from geminibridge.core.caller import Caller
from geminibridge.core.conversation import (
    Conversation,
    EmbeddingRequest,
    JsonOutput,
    Media,
    MediaTask,
    Message,
    Part,
    Picture,
    Sampling,
    Speech,
    Text,
    Tool,
    ToolCall,
    ToolChoice,
    ToolResult,
    Transcript,
)
from geminibridge.core.errors import BridgeError, ModelError
from geminibridge.core.events import Sources, TextDelta, Usage, new_id
from geminibridge.core.records import GenerationRecord
from geminibridge.demo import demo_picture, demo_sound
from geminibridge.dialects.gemini.interaction_request import read_interaction
from geminibridge.engine.engine import Engine
from geminibridge.engine.submission import Submission
from geminibridge.policy.request_routing import ModelRequest
from geminibridge.policy.steps.output_cap import THINKING_ROOM
from geminibridge.resources.interactions import route_interaction
from geminibridge.resources.ownership import ResourceOwnership
from geminibridge.vendors import DEFAULT_MODEL

_EMBEDDING_MODEL = "gemini-embedding-2"
_TIMEOUT_SECONDS = 45
_MAX_TOKENS = 1500
_CHAT_REQUESTS = 11
_CACHED_LINES = 700  # about 7,000 tokens, since Google caches nothing under 4,096
_CACHE_PAUSE_SECONDS = 0.5
_CITY_SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
_TOKEN_SCHEMA = {
    "type": "object",
    "properties": {"token": {"type": "string"}},
    "required": ["token"],
}


async def run_live_checks(
    engine: Engine, ownership: ResourceOwnership, extra_abilities: Sequence[str]
) -> AsyncIterator[Finding]:
    """Starts all the checks together, and yields their findings in order."""
    live = LiveChecks(engine, ownership, extra_abilities)
    yield ok("Cost", live.describe_cost())
    tasks = [asyncio.create_task(live.run_check(topic)) for topic in live.checks]
    for task in tasks:
        yield await task
    await engine.drain()


class _Answer(NamedTuple):
    events: list[Any]
    record: GenerationRecord


class LiveChecks:
    """Tries each ability. A check returns what it saw, or raises a BridgeError with the cause."""

    def __init__(
        self, engine: Engine, ownership: ResourceOwnership, extra_abilities: Sequence[str] = ()
    ) -> None:
        self._engine = engine
        self._ownership = ownership
        self._extra_abilities = extra_abilities
        self.checks: dict[str, Callable[[], Awaitable[str]]] = {
            "Live request": self._try_chat,
            "Live stream": self._try_stream,
            "Live tool loop": self._try_tool_loop,
            "Live masking": self._try_masking,
            "Live cache": self._try_cache,
            "Live structured output": self._try_structured_output,
            "Live image": self._try_image,
            "Live small cap": self._try_small_cap,
            "Live embedding": self._try_embedding,
            "Live interaction": self._try_interaction,
        }
        costlier_checks: dict[str, Callable[[], Awaitable[str]]] = {
            "search": self._try_search,
            "pictures": lambda: self._try_media(Picture(), Text("Draw a red square.")),
            "speech": lambda: self._try_media(Speech("Kore", "calm"), Text("Hello.")),
            "transcription": lambda: self._try_media(Transcript(is_timed=True), _demo_recording()),
        }
        for ability in extra_abilities:
            self.checks[f"Live {ability}"] = costlier_checks[ability]

    def describe_cost(self) -> str:
        target = self._engine.router.resolve(DEFAULT_MODEL).first
        largest_usage = Usage(input=25_000, output=_CHAT_REQUESTS * _MAX_TOKENS + THINKING_ROOM)
        cost = target.facts.cost(largest_usage)
        limit = f"{largest_usage.total:,} tokens" if cost is None else f"${cost:.2f}"
        text = (
            f"{_CHAT_REQUESTS + 1} small requests follow, through {target.upstream.name} to "
            f"{target.model}: at most {limit}, unless one has to be tried again"
        )
        if self._extra_abilities:
            text += f"; and a few cents each for {', '.join(self._extra_abilities)}"
        return text

    async def run_check(self, topic: str) -> Finding:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                return ok(topic, await self.checks[topic]())
        except TimeoutError:
            return fix(topic, f"no answer within {_TIMEOUT_SECONDS} seconds. Check the network.")
        except BridgeError as error:
            return fix(topic, error.message)

    async def _try_chat(self) -> str:
        events, record = await self._send(_conversation("Say OK."))
        _require_text(events)
        return f"{record.model} answered, for {(record.usage or Usage()).total} tokens"

    async def _try_stream(self) -> str:
        events, _ = await self._send(_conversation("Count from 1 to 40."), streamed=True)
        _require_text(events)
        pieces = [event for event in events if isinstance(event, TextDelta)]
        return f"the answer came in {len(pieces)} pieces"

    async def _try_tool_loop(self) -> str:
        conversation = _conversation(
            "How warm is Oslo?", tools=(Tool("weather", "In °C.", _CITY_SCHEMA),)
        )
        events, _ = await self._send(replace(conversation, tool_choice=ToolChoice("required")))
        calls = tuple(event for event in events if isinstance(event, ToolCall))
        if not calls:
            raise ModelError("The model had to call a tool, and did not.")
        results = tuple(ToolResult(call.id, call.name, "-3") for call in calls)
        steps = (*conversation.messages, Message("assistant", calls), Message("tool", results))
        _, record = await self._send(replace(conversation, messages=steps))
        if len(record.attempts) > 1:
            return f"a call, and its result was answered at attempt {len(record.attempts)}"
        return "a call, and an answer to its result"

    async def _try_masking(self) -> str:
        made_up = f"A1{secrets.token_hex(12)}"
        conversation = _conversation(
            f"Sign in with this setting:\nAPI_TOKEN={made_up}",
            tools=(Tool("sign_in", "Takes the token exactly.", _TOKEN_SCHEMA),),
            tool_choice=ToolChoice("required"),
        )
        caller = replace(_new_caller(), masks_secrets=True)
        events, record = await _read(await self._engine.submit([conversation], caller))
        calls = [event for event in events if isinstance(event, ToolCall)]
        if not any(made_up in call.arguments.values() for call in calls):
            raise ModelError("The model did not copy a secret's placeholder into its tool call.")
        return f"the model copied a placeholder exactly, at attempt {len(record.attempts)}"

    async def _try_cache(self) -> str:
        """A miss is no fault of the setup, since Google does not promise a hit."""
        mark = secrets.token_hex(8)  # so that no earlier check can be what matches
        lines = [f"Entry {number} of the ledger is in order." for number in range(_CACHED_LINES)]
        conversation = _conversation("\n".join([mark, *lines, "Say OK."]))
        events, _ = await self._send(conversation)
        answer = Message("assistant", (Text(_require_text(events)),))
        steps = (*conversation.messages, answer, Message("user", (Text("Say it again."),)))
        await asyncio.sleep(_CACHE_PAUSE_SECONDS)
        _, record = await self._send(replace(conversation, messages=steps))
        usage = record.usage or Usage()
        if usage.cached:
            return f"a second request hit the cache, for {usage.cached:,} of {usage.input:,} tokens"
        return (
            f"a second request missed the cache, for all {usage.input:,} tokens. Google does not "
            "promise a hit; `geminibridge usage` shows the share in real work"
        )

    async def _try_structured_output(self) -> str:
        events, _ = await self._send(
            _conversation("Name a city.", json_output=JsonOutput(_CITY_SCHEMA))
        )
        try:
            json.loads(_require_text(events))["city"]
        except (ValueError, LookupError, TypeError):
            raise ModelError("The answer does not follow the schema.") from None
        return "the answer follows the schema"

    async def _try_image(self) -> str:
        picture = Media("image/png", base64.b64encode(demo_picture()).decode())
        events, _ = await self._send(_conversation("Which word is this?", picture))
        _require_text(events)
        return "a picture was read"

    async def _try_small_cap(self) -> str:
        conversation = _conversation("Give a title for a chat about the weather in Oslo.")
        events, _ = await self._send(
            replace(conversation, sampling=Sampling(max_tokens=30), effort=None)
        )
        return f"{len(_require_text(events))} characters under a cap of 30"

    async def _try_embedding(self) -> str:
        events, _ = await self._send(EmbeddingRequest(_EMBEDDING_MODEL, ("Hello",)))
        return f"{len(events[-1].vectors[0])} dimensions"

    async def _try_interaction(self) -> str:
        if not self._ownership.is_served:
            return "skipped, since it is not served on Vertex"
        body = {"model": DEFAULT_MODEL, "input": "Say OK.", "stream": True, "store": False}
        request = read_interaction(body | {"generation_config": {"max_output_tokens": _MAX_TOKENS}})
        caller = _new_caller()
        route = route_interaction(request, caller, self._engine.router, self._ownership)
        _, record = await _read(
            await self._engine.submit_to(route, [request], caller, streamed=True)
        )
        usage = record.usage
        if not usage:
            raise ModelError("The interaction came with no counts, so its cost is only estimated.")
        return f"a stream ended well, for {usage.total} tokens"

    async def _try_search(self) -> str:
        conversation = _conversation(
            "Search for today's weather in Oslo.", web=frozenset({"search"})
        )
        events, _ = await self._send(conversation)
        for event in events:
            if isinstance(event, Sources):
                return f"{len(event.sources)} sources"
        raise ModelError("The answer has no sources.")

    async def _try_media(self, media_task: MediaTask, part: Part) -> str:
        conversation = Conversation("", (Message("user", (part,)),), media_task=media_task)
        events, _ = await self._send(conversation)
        if isinstance(media_task, Transcript):
            return "a recording was taken, with timestamps asked for"
        for event in events:
            if isinstance(event, Media):
                return f"an answer in {event.mime_type}"
        raise ModelError("The answer holds only text.")

    async def _send(self, request: ModelRequest, *, streamed: bool = False) -> _Answer:
        return await _read(await self._engine.submit([request], _new_caller(), streamed=streamed))


def _new_caller() -> Caller:
    return Caller(new_id("req_"), "bridge", "doctor")


async def _read(submission: Submission) -> _Answer:
    try:
        events = [event async for _, event in submission.channel]
        return _Answer(events, submission.records[0])
    finally:
        submission.cancel()


def _conversation(question: str, *attachments: Part, **fields: Any) -> Conversation:
    messages = (Message("user", (Text(question), *attachments)),)
    return Conversation(
        DEFAULT_MODEL, messages, Sampling(max_tokens=_MAX_TOKENS), effort="low", **fields
    )


def _require_text(events: list[Any]) -> str:
    if text := "".join(event.text for event in events if isinstance(event, TextDelta)):
        return text
    raise ModelError("The answer holds no text.")


def _demo_recording() -> Media:
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setnchannels(1)
        writer.setsampwidth(2)
        writer.setframerate(24_000)
        writer.writeframes(demo_sound())
    return Media("audio/wav", base64.b64encode(file.getvalue()).decode())
