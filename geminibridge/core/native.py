"""A request in an upstream's own API, and its reply. The core carries both unopened."""

from collections.abc import Callable
from dataclasses import dataclass

from geminibridge.core.conversation import Conversation, Json


@dataclass(frozen=True, slots=True)
class NativeRequest:
    """A body to be relayed as it came, with what the core must know about it."""

    api: str  # providers whose `Upstream.native_api` is the same can relay it
    action: str  # in that API's words
    body: Json
    # Enough to judge its size and its kind, with one message for each turn. It is never sent.
    outline: Conversation
    # Returns the request for any other provider, or raises InvalidRequest.
    translate: Callable[[], Conversation] | None = None
    unpriced: str = ""  # names something in it that is billed, and has no known price
    is_embedding: bool = False
    skipped_turns: int = 0  # the oldest ones, which the history window leaves out
    adds_search: bool = False  # the model's name asks for it


@dataclass(frozen=True, slots=True)
class NativeReply:
    """One document of a reply, as the upstream sent it."""

    document: Json
    likely_tokens: int = 0  # of output; 0 if it shows no work
