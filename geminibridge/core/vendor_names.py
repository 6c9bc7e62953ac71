"""OpenAI's and Anthropic's model names, which many tools hard-code."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from geminibridge.core.conversation import Feature

_CHAT = re.compile(r"(chatgpt|gpt)-\d|o\d(-|\Z)|codex-|claude-(\d|opus|sonnet|haiku|fable|mythos)")
_SMALL = re.compile(r"-(mini|nano|haiku)\b|gpt-3")
_NOT_CHAT = re.compile(r"tts|transcribe|audio|realtime|image")
_MEDIA_NAMES = re.compile(r"dall-e|tts-|whisper")
_EMBEDDING_SIZES = {
    "text-embedding-3-small": 1536,
    "text-embedding-ada-002": 1536,
    "text-embedding-3-large": 3072,
}


@dataclass(frozen=True)
class VendorNames:
    """The models that stand in for each kind."""

    pro: str
    flash: str
    embedding: str = "gemini-embedding-2"
    # For pictures, speech and transcription: the first choice, then its fallbacks.
    task_models: Mapping[Feature, tuple[str, ...]] = field(default_factory=dict)

    def is_vendors(self, name: str) -> bool:
        name = name.lower().removeprefix("openai/")
        return bool(_CHAT.match(name) or _MEDIA_NAMES.match(name) or "gpt-" in name)

    def meaning(self, name: str) -> tuple[str, int | None] | None:
        """The model, and for embeddings the size that the name implies."""
        name = name.lower().removeprefix("openai/").removeprefix("anthropic/")
        if name in _EMBEDDING_SIZES:
            return self.embedding, _EMBEDDING_SIZES[name]
        if _CHAT.match(name) and not _NOT_CHAT.search(name):
            return self.flash if _SMALL.search(name) else self.pro, None
        return None
