"""How Gemini is asked for pictures, speech and transcripts, and how their parts are read."""

import base64
import re
from typing import assert_never

from geminibridge.core import jsontext
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Json, Media, MediaTask, Picture, Speech, Transcript
from geminibridge.core.events import TimedWords, Word
from geminibridge.providers.shared.failures import text_of

_TRANSCRIBE = "Transcribe the speech word for word. Reply with the transcript alone."
_USUAL_RATE = 24_000


def ask_for(media_task: MediaTask | None, facts: ModelFacts, body: Json) -> None:
    config = body["generationConfig"]
    if "pictures" in facts.features:
        config["responseModalities"] = ["TEXT", "IMAGE"]
    match media_task:
        case Picture(aspect_ratio, size):
            if shape := jsontext.without_nulls({"aspectRatio": aspect_ratio, "imageSize": size}):
                config["imageConfig"] = shape
        case Speech(voice, style):
            config["responseModalities"] = ["AUDIO"]
            config["speechConfig"] = {"voiceConfig": {"voice": voice}}
            if style:  # in the text it would be read aloud
                body["contents"][0]["parts"][0]["speechMetadata"] = {"style": style}
        case Transcript(language, hint) if "completion" in facts.features:
            clues = {"The language is": language, "Names and words to expect:": hint}
            text = "\n".join([_TRANSCRIBE, *(f"{k} {v}" for k, v in clues.items() if v)])
            body["systemInstruction"] = {"role": "user", "parts": [{"text": text}]}
        case Transcript(language, hint, is_timed):
            options = {
                "languageCodes": [language] if language else None,
                "customVocabulary": [*filter(None, map(str.strip, re.split(r"[,\n]", hint)))],
                "wordTimestamp": is_timed,
            }
            config["audioTranscriptionConfig"] = {k: v for k, v in options.items() if v}
        case None:
            pass
        case _:
            assert_never(media_task)


def samples_in(sound: Media) -> Media:
    """Returns speech as bare samples.

    Google sends a whole answer as a WAV file, and a stream with no header.
    """
    stated = re.search(r"rate=(\d{4,6})", sound.mime_type)
    rate, data = int(stated[1]) if stated else _USUAL_RATE, sound.base64
    raw = base64.b64decode(data)
    if raw[:4] == b"RIFF" and raw[8:12] == b"WAVE":
        rate = int.from_bytes(raw[24:28], "little")
        data = base64.b64encode(raw[raw.index(b"data", 12) + 8 :]).decode()
    elif not re.search(r"l16|pcm|wav", sound.mime_type, re.IGNORECASE):
        raise ValueError("not 16-bit samples")
    return Media(f"audio/l16;rate={rate}", data)


def words_in(transcription: Json) -> TimedWords:
    """Returns a transcript's timed words.

    Without times for each word, the passage's own times make it one long word.
    """
    passage = {**transcription, "word": transcription.get("text")}
    words = tuple(
        Word(text_of(each.get("word")), _seconds(each, "startOffset"), _seconds(each, "endOffset"))
        for each in transcription.get("words") or [passage]
        if each.get("endOffset")
    )
    return TimedWords(words, text_of(transcription.get("languageCode")))


def _seconds(fields: Json, name: str) -> float:
    """Reads an offset such as "1.5s". Google leaves out a zero."""
    return float((text_of(fields.get(name)) or "0").removesuffix("s"))
