"""`geminibridge doctor --live`: tries each ability against the real upstream."""

import asyncio
import base64
import io
import json
import wave
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from geminibridge.core.chat_jobs import THINKING_ROOM, ChatJob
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
from geminibridge.core.engine import Engine, Submission
from geminibridge.core.errors import BridgeError, ModelError
from geminibridge.core.events import Embeddings, Event, KeepAlive, Sources, TextDelta, Usage, new_id
from geminibridge.core.jobs import EmbeddingJob
from geminibridge.core.records import Caller
from geminibridge.demo import demo_picture, demo_sound
from geminibridge.dialects.gemini.interactions import InteractionJob
from geminibridge.dialects.gemini.storage import Storage

MODEL, EMBEDDING_MODEL = "gemini", "gemini-embedding-2"
_SECONDS = 45
_CAP = 1500
_CHAT_REQUESTS = 8
_CITY = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}


class LiveChecks:
    """Tries each ability. A check returns what it saw, or raises a BridgeError with the cause."""

    def __init__(self, engine: Engine, also: Sequence[str] = ()) -> None:
        self._engine = engine
        self._also = also
        self.checks: dict[str, Callable[[], Awaitable[str]]] = {
            "Live request": self._chat,
            "Live stream": self._stream,
            "Live tool loop": self._tool_loop,
            "Live structured output": self._structured_output,
            "Live image": self._image,
            "Live small cap": self._small_cap,
            "Live embedding": self._embedding,
            "Live interaction": self._interaction,
        }
        on_request = {
            "search": self._search,
            "pictures": self._picture,
            "speech": self._speech,
            "transcription": self._transcription,
        }
        self.checks |= {f"Live {name}": on_request[name] for name in also}

    def forecast(self) -> str:
        target = self._engine.router.resolve(MODEL).first
        most = Usage(input=3000, output=_CHAT_REQUESTS * _CAP + THINKING_ROOM)
        cost = target.facts.cost(most)
        price = f"at most {most.total:,} tokens" if cost is None else f"at most ${cost:.2f}"
        return (
            f"{_CHAT_REQUESTS + 1} small requests follow, through {target.upstream.name} to "
            f"{target.model}: {price}, unless one has to be tried again"
        ) + (f"; and a few cents each for {', '.join(self._also)}" if self._also else "")

    async def outcome(self, name: str) -> tuple[str, bool]:
        try:
            async with asyncio.timeout(_SECONDS):
                return await self.checks[name](), True
        except TimeoutError:
            return f"no answer within {_SECONDS} seconds. Check the network.", False
        except BridgeError as error:
            return error.message, False

    async def _chat(self) -> str:
        submission = self._submit(_asking("Say OK."))
        _text_of(await _events_of(submission))
        record = submission.records[0]
        return f"{record.model} answered, for {(record.usage or Usage()).total} tokens"

    async def _stream(self) -> str:
        events = await _events_of(self._submit(_asking("Count from 1 to 40."), streamed=True))
        _text_of(events)
        return f"the answer came in {sum(isinstance(each, TextDelta) for each in events)} pieces"

    async def _tool_loop(self) -> str:
        asked = replace(_asking("How warm is Oslo?"), tools=(Tool("weather", "In °C.", _CITY),))
        events = await _events_of(self._submit(replace(asked, tool_choice=ToolChoice("required"))))
        if not (calls := tuple(each for each in events if isinstance(each, ToolCall))):
            raise ModelError("The model had to call a tool, and did not.")
        results = tuple(ToolResult(call.id, call.name, "-3") for call in calls)
        steps = (*asked.messages, Message("assistant", calls), Message("tool", results))
        submission = self._submit(replace(asked, messages=steps))
        await _events_of(submission)
        if (count := len(submission.records[0].attempts)) > 1:
            return f"a call, and its result was answered at attempt {count}"
        return "a call, and an answer to its result"

    async def _structured_output(self) -> str:
        asked = replace(_asking("Name a city."), json_output=JsonOutput(_CITY))
        text = _text_of(await _events_of(self._submit(asked)))
        try:
            json.loads(text)["city"]
        except (ValueError, LookupError, TypeError):
            raise ModelError("The answer does not follow the schema.") from None
        return "the answer follows the schema"

    async def _image(self) -> str:
        picture = Media("image/png", base64.b64encode(demo_picture()).decode())
        _text_of(await _events_of(self._submit(_asking("Which word is this?", picture))))
        return "a picture was read"

    async def _small_cap(self) -> str:
        asked = _asking("Give a title for a chat about the weather in Oslo.")
        asked = replace(asked, sampling=Sampling(max_tokens=30), effort=None)
        return (
            f"{len(_text_of(await _events_of(self._submit(asked))))} characters under a cap of 30"
        )

    async def _embedding(self) -> str:
        request = EmbeddingRequest(EMBEDDING_MODEL, ("Hello",))
        result = await self._engine.ask(EmbeddingJob(request), _caller())
        assert isinstance(result, Embeddings)
        return f"{len(result.vectors[0])} dimensions"

    async def _interaction(self) -> str:
        if not (isinstance(storage := self._engine.stored, Storage) and storage.is_served):
            return "skipped, since it is not served on Vertex"
        body = {"model": MODEL, "input": "Say OK.", "stream": True, "store": False}
        job = InteractionJob(storage, body | {"generation_config": {"max_output_tokens": _CAP}})
        await _events_of(submission := self._engine.submit([job], _caller()))
        if not (usage := submission.records[0].usage):
            raise ModelError("The interaction came with no counts, so its cost is only estimated.")
        return f"a stream ended well, for {usage.total} tokens"

    async def _search(self) -> str:
        asked = replace(_asking("Search for today's weather in Oslo."), web=frozenset({"search"}))
        for event in await _events_of(self._submit(asked)):
            if isinstance(event, Sources):
                return f"{len(event.sources)} sources"
        raise ModelError("The answer has no sources.")

    async def _picture(self) -> str:
        return await self._media(Picture(), Text("Draw a red square."))

    async def _speech(self) -> str:
        return await self._media(Speech("Kore", "calm"), Text("Hello."))

    async def _transcription(self) -> str:
        await self._made(Transcript(is_timed=True), _recording())
        return "a recording was taken, with timestamps asked for"

    async def _media(self, media_task: MediaTask, part: Part) -> str:
        for event in await self._made(media_task, part):
            if isinstance(event, Media):
                return f"an answer in {event.mime_type}"
        raise ModelError("The answer holds only text.")

    async def _made(self, media_task: MediaTask, part: Part) -> list[Event | KeepAlive]:
        asked = Conversation("", (Message("user", (part,)),), media_task=media_task)
        return await _events_of(self._submit(asked))

    def _submit(self, conversation: Conversation, *, streamed: bool = False) -> Submission:
        return self._engine.submit([ChatJob(conversation, streamed=streamed)], _caller())


def _caller() -> Caller:
    return Caller(new_id("req_"), "bridge", "doctor")


def _asking(question: str, *more: Part) -> Conversation:
    messages = (Message("user", (Text(question), *more)),)
    return Conversation(MODEL, messages, Sampling(max_tokens=_CAP), effort="low")


async def _events_of(submission: Submission) -> list[Event | KeepAlive]:
    try:
        return [event async for _, event in submission.channel]
    finally:
        submission.cancel()


def _text_of(events: list[Event | KeepAlive]) -> str:
    if text := "".join(each.text for each in events if isinstance(each, TextDelta)):
        return text
    raise ModelError("The answer holds no text.")


def _recording() -> Media:
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, 24_000, 0, "NONE", ""))
        writer.writeframes(demo_sound())
    return Media("audio/wav", base64.b64encode(file.getvalue()).decode())
