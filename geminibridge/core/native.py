"""A request in an upstream's own API, and its reply. The core carries both unopened."""

from collections.abc import AsyncIterable, Callable, Mapping
from dataclasses import dataclass, field

from geminibridge.core.conversation import Conversation, Effort, EmbeddingRequest, Json


@dataclass(frozen=True, slots=True)
class NativeRequest:
    """A body to be relayed as it came, with what the core must know about it."""

    api: str  # providers whose `Upstream.native_api` is the same can relay it
    action: str  # in that API's words
    body: Json
    # Enough to judge its size and its kind, with one message for each turn. It is never sent.
    outline: Conversation
    # Returns the request for any other provider, or raises InvalidRequest.
    translate: Callable[[], Conversation | EmbeddingRequest] | None = None
    unpriced: str = ""  # names something in it that is billed, and has no known price
    answers: int = 1  # how many it asks for
    is_embedding: bool = False
    skipped_turns: int = 0  # the oldest ones, which the history window leaves out
    adds_search: bool = False  # the model's name asks for it
    dimensions: int | None = None  # of embeddings, where the model's name implies a size
    effort: Effort | None = None  # that the model's name asks for


@dataclass(frozen=True, slots=True)
class NativeReply:
    """One document of a reply, as the upstream sent it."""

    document: Json
    likely_tokens: int = 0  # of output; 0 if it shows no work


@dataclass(frozen=True, slots=True)
class StorageRequest:
    """A request about the files and caches that an upstream holds."""

    method: str
    address: str = field(repr=False)  # a path in the upstream's API, unless `is_upload`
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | AsyncIterable[bytes] | None = None
    is_upload: bool = False  # the address is a secret that the upstream gave, and needs no key


@dataclass(frozen=True, slots=True)
class StorageReply:
    headers: Mapping[str, str]  # found by lower-case name
    document: Json  # empty if the reply had no body
