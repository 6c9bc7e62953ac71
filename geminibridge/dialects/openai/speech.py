"""POST /v1/audio/speech."""

import asyncio
import base64
import io
import struct
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from quart import Response

from geminibridge.core.conversation import Conversation, Json, Media, Message, Speech, Text
from geminibridge.core.errors import ModelError
from geminibridge.core.events import Finish, Usage
from geminibridge.dialects.gemini.options import WithGoogleOptions
from geminibridge.dialects.openai.shapes import blocked_by_filters, error_body, token_counts
from geminibridge.dialects.shared.endpoints import Context, Events
from geminibridge.dialects.shared.replies import data_event, encoded, event_stream

_VOICES = {
    "alloy": "Kore",
    "ash": "Orus",
    "ballad": "Algieba",
    "cedar": "Iapetus",
    "coral": "Aoede",
    "echo": "Puck",
    "fable": "Fenrir",
    "marin": "Despina",
    "nova": "Leda",
    "onyx": "Charon",
    "sage": "Sulafat",
    "shimmer": "Zephyr",
    "verse": "Achird",
}
_CONTENT_TYPES = {
    "mp3": "audio/mpeg",
    "wav": "audio/wav",
    "pcm": "audio/pcm",
    "opus": "audio/ogg",
    "flac": "audio/flac",
}
# The container and codec of each format that libsndfile writes. It needs a file to seek in.
_WHOLE_FILES = {"opus": ("OGG", "OPUS"), "flac": ("FLAC", "PCM_16")}
_UNKNOWN_LENGTH = 0xFFFFFFFF


def _voice(value: Any) -> Any:
    name = value.get("id") if isinstance(value, dict) else value
    if not isinstance(name, str):
        return name
    return _VOICES.get(name.lower(), name[:1].upper() + name[1:] if name.isalpha() else name)


class _Request(WithGoogleOptions):
    model: str = ""
    input: Annotated[str, Field(min_length=1)]
    voice: Annotated[str, Field(pattern=r"^[\w-]{1,64}$"), BeforeValidator(_voice)] = "Kore"
    instructions: str = ""
    speed: Annotated[float, Field(ge=0.25, le=4)] = 1
    response_format: Literal["mp3", "wav", "pcm", "opus", "flac"] = "mp3"
    stream_format: Literal["audio", "sse"] = "audio"

    def conversation(self) -> Conversation:
        pace = "" if self.speed == 1 else f"Speak at {self.speed:g} times the usual speed."
        speech = Speech(self.voice, f"{self.instructions} {pace}".strip())
        message = Message("user", (Text(self.input),), "input")
        return self.with_google_options(Conversation(self.model, (message,), media_task=speech))


async def create(context: Context) -> Response:
    request = await context.read(_Request.read)
    events = await context.generate([request.conversation()], streamed=True)
    sound = _Sound(request.response_format)
    pieces = sound.encoded(events)
    first = await anext(pieces)  # until there is sound, a failure can be a real HTTP error

    async def whole() -> AsyncIterator[bytes]:
        yield first
        async for piece in pieces:
            yield piece

    if request.stream_format == "sse":
        return event_stream(encoded(_as_events(whole(), sound), data_event, error_body))
    return Response(whole(), content_type=_CONTENT_TYPES[request.response_format])


class _Sound:
    """Turns 16-bit mono samples into the format asked for, as they come if the format allows."""

    def __init__(self, kind: str) -> None:
        self.usage = Usage()
        self._kind = kind
        self._mp3: Any = None
        self._has_begun = False
        self._held = bytearray()

    async def encoded(self, events: Events) -> AsyncIterator[bytes]:
        samples, rate = b"", 0
        async for _, event in events:
            if isinstance(event, Media):
                samples += base64.b64decode(event.base64)
                whole = len(samples) // 2 * 2  # a chunk may end inside a sample
                rate = int(event.mime_type.rpartition("=")[2])
                if piece := await asyncio.to_thread(self._encode, samples[:whole], rate):
                    yield piece
                samples = samples[whole:]
            elif isinstance(event, Finish):
                self._finish(event)
        if self._mp3:
            yield bytes(self._mp3.flush())
        if self._held:
            yield await asyncio.to_thread(_whole_file, self._kind, self._held, rate)

    def _encode(self, samples: bytes, rate: int) -> bytes:
        if not samples:
            return b""
        is_first, self._has_begun = not self._has_begun, True
        if self._kind in _WHOLE_FILES:
            self._held += samples
            return b""
        if self._kind == "mp3":
            self._mp3 = self._mp3 or _mp3_encoder(rate)
            return bytes(self._mp3.encode(samples))
        return _wav_header(rate) + samples if is_first and self._kind == "wav" else samples

    def _finish(self, finish: Finish) -> None:
        self.usage = finish.usage
        if finish.reason == "content_filter":
            raise blocked_by_filters()
        if finish.reason == "length":
            raise ModelError(
                "The speech is longer than the model can make. Send less text.",
                cause="the speech was too long",
            )
        if not self._has_begun:
            raise ModelError("The model made no sound. Try again.", cause="no sound came")


def _mp3_encoder(rate: int) -> Any:
    import lameenc

    encoder = lameenc.Encoder()
    encoder.set_channels(1)
    encoder.set_in_sample_rate(rate)
    encoder.set_bit_rate(96)
    encoder.silence()
    return encoder


def _whole_file(kind: str, samples: bytearray, rate: int) -> bytes:
    import soundfile

    container, codec = _WHOLE_FILES[kind]
    written = io.BytesIO()
    try:
        with soundfile.SoundFile(written, "w", rate, 1, codec, format=container) as file:
            file.buffer_write(samples, "int16")
    except soundfile.LibsndfileError:
        raise ModelError(
            f"The model's sound, at {rate} Hz, cannot be written as {kind}. Ask for mp3 or wav.",
            cause="the sound could not be encoded",
        ) from None
    return written.getvalue()


def _wav_header(rate: int) -> bytes:
    layout = struct.pack("<IHHIIHH", 16, 1, 1, rate, rate * 2, 2, 16)
    length = struct.pack("<I", _UNKNOWN_LENGTH)
    return b"RIFF%bWAVEfmt %bdata%b" % (length, layout, length)


async def _as_events(pieces: AsyncIterator[bytes], sound: _Sound) -> AsyncIterator[Json]:
    async for piece in pieces:
        yield {"type": "speech.audio.delta", "audio": base64.b64encode(piece).decode()}
    yield {"type": "speech.audio.done", "usage": token_counts(sound.usage)}
