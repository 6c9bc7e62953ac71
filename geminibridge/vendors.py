"""What only one vendor knows: Gemini's model names, and options that the core carries unopened."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Literal

from geminibridge.core.conversation import Feature, Json
from geminibridge.policy.naming import NameRules

# A model id ends up in a URL, a header and a settings file, so it has no room for tricks.
GEMINI_ID = re.compile(r"(?:gemini|gemma)-[A-Za-z0-9][A-Za-z0-9._-]{0,99}")

DEFAULT_MODEL = "gemini"  # a name and not an id, so that on a free key another model may answer
FLASH_LITE = "gemini-3.5-flash-lite"
# What a free key has after Pro, in the order tried. Each has a day's quota of its own.
FREE_MODELS = (
    "gemini-3.8-flash",
    "gemini-helium",
    "gemini-3.6-flash",
    FLASH_LITE,
    "gemini-3.1-flash-lite",
)

_PREFIXES = re.compile(r"^((gemini|google|models|publishers|vertex_ai|openai)/)+", re.IGNORECASE)
# OpenAI's and Anthropic's names, which many tools hard-code:
_CHAT = re.compile(r"(chatgpt|gpt)-\d|o\d(-|\Z)|codex-|claude-(\d|opus|sonnet|haiku|fable|mythos)")
_NEUTRAL = "bridge"  # for a tool that keeps the names it knows for its own models
_SMALL = re.compile(r"-(mini|nano|luna|terra|haiku)\b|gpt-3")
_NOT_CHAT = re.compile(r"tts|transcribe|audio|realtime|image")
_MEDIA = re.compile(r"dall-e|tts-|whisper")
# Open weights, a size such as 20b, a quantization, or a program that runs models.
_LOCAL = re.compile(
    r"gemma|(?<![a-z])oss\b|\d+b\b|\b(i?q\d|fp\d|gguf|mlx|awq|distill|local)|llama|lm.?studio|hf\.co",
    re.IGNORECASE,
)
# Google's API serves Gemma too, under ids of this form.
_HOSTED = re.compile(r"((gemini|google|models)/)?gemma-\d+n?(-[ae]?\d+b)*-it")
_EMBEDDING_SIZES = {
    "text-embedding-3-small": 1536,
    "text-embedding-ada-002": 1536,
    "text-embedding-3-large": 3072,
}
# Google's word for a call that it did not make. With it, the history can go on at Gemini.
PLACEHOLDER_SIGNATURE = "skip_thought_signature_validator"
GEMINI_API = "gemini"  # as a RelayedRequest names it
VERTEX = "vertex"  # as an upstream's platform
# The verbs that follow a model's name in a path:
STREAM = "streamGenerateContent?alt=sse"
WHOLE = "generateContent"
COUNT = "countTokens"
Threshold = Literal[
    "OFF", "BLOCK_NONE", "BLOCK_ONLY_HIGH", "BLOCK_MEDIUM_AND_ABOVE", "BLOCK_LOW_AND_ABOVE"
]


@dataclass(frozen=True)
class GeminiNames(NameRules):
    """The name rules, with the models that the settings choose for each kind of work."""

    pro: str
    flash: str
    embedding: str = "gemini-embedding-2"
    # For pictures, speech and transcription: the first choice, then its fallbacks.
    task_models: Mapping[Feature, tuple[str, ...]] = field(default_factory=dict)

    def is_model_id(self, name: str) -> bool:
        return bool(GEMINI_ID.fullmatch(name))

    def model_id(self, name: str, providers: Container[str] = ()) -> str | None:
        prefix = name.partition("/")[0]
        bare = name if prefix in providers and prefix != "gemini" else _PREFIXES.sub("", name)
        return next(filter(self.is_model_id, (bare, bare.lower())), None)

    def substitute(self, name: str) -> tuple[str, int | None] | None:
        name = name.lower().removeprefix("openai/").removeprefix("anthropic/")
        if name in _EMBEDDING_SIZES:
            return self.embedding, _EMBEDDING_SIZES[name]
        if name == _NEUTRAL:
            return self.flash, None
        if _CHAT.match(name) and not _NOT_CHAT.search(name):
            return self.flash if _SMALL.search(name) else self.pro, None
        return None

    def may_be_local(self, name: str) -> bool:
        return bool(_LOCAL.search(name)) and not _HOSTED.fullmatch(name)

    def substitutes_for_task(self, name: str, feature: Feature) -> tuple[str, ...]:
        name = name.lower().removeprefix("openai/")
        is_foreign = _CHAT.match(name) or _MEDIA.match(name) or "gpt-" in name
        return self.task_models.get(feature, ()) if is_foreign or not name else ()


@dataclass(frozen=True, slots=True)
class GoogleOptions:
    """A conversation's options for Gemini."""

    safety: dict[str, Threshold] = field(default_factory=dict)  # by category
    cached_content: str | None = None
    generation_config: Json = field(default_factory=dict)
    previous_interaction: str = ""
    forbids_storing: bool = False


def _camel_case(name: str) -> str:
    return re.sub(r"_([a-z])", lambda match: match[1].upper(), name)


def in_camel_case(fields: Json) -> Json:
    """Respells one level of field names, since Google takes either spelling."""
    return {_camel_case(name): value for name, value in fields.items()}


@dataclass(frozen=True, slots=True)
class OllamaOptions:
    """The request's `options`, `keep_alive`, `raw`, `template` and `system`, as they came."""

    fields: Json = field(default_factory=dict)
