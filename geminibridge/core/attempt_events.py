"""What happens during an attempt. A provider reports these, and the engine keeps the record."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from geminibridge.core.events import Output, Usage
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.records import AttemptRecord, Detour
from geminibridge.core.relayed import RelayedChunk
from geminibridge.core.requests import Call


@dataclass(frozen=True, slots=True)
class ReadyToSend:
    """The request is about to leave. The engine books it now, or raises to keep it from leaving."""


@dataclass(frozen=True, slots=True)
class DetourTaken:
    """Another route carries this attempt. It comes before `ReadyToSend`."""

    detour: Detour


@dataclass(frozen=True, slots=True)
class Sent:
    """The request may have arrived, and so be billed. This may come late, but before the end."""


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """The upstream is working, though it has nothing to show yet."""


@dataclass(frozen=True, slots=True)
class UsageCounted:
    """The upstream's counts so far. Each replaces the one before."""

    usage: Usage


@dataclass(frozen=True, slots=True)
class TierUsed:
    """The service tier that answers multiplies the price by this."""

    price_factor: float


@dataclass(frozen=True, slots=True)
class SearchLeftOut:
    """The request goes without the search that it asked for, so none is paid for."""


@dataclass(frozen=True, slots=True)
class CountCallOffered:
    """This free call counts the attempt's input, should the upstream's own counts never come."""

    call: Call[Usage]


@dataclass(frozen=True, slots=True)
class UndoCallOffered:
    """This call deletes what the attempt has made, should the attempt fail after all."""

    call: Call[object]


@dataclass(frozen=True, slots=True)
class PromptBuilt:
    """The part of the body that the upstream may cache, as it leaves."""

    prompt: CacheablePrompt


@dataclass(frozen=True, slots=True)
class RequestBytes:
    """The body as it leaves."""

    data: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class ResponseHead:
    status: int | None  # None where the transport is not HTTP
    content_type: str


@dataclass(frozen=True, slots=True)
class ResponseBytes:
    """The next piece of the reply as it arrives."""

    data: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class AttemptStarted:
    """The engine's first event of each attempt. Steps may read the record, and never write it."""

    record: AttemptRecord


@dataclass(frozen=True, slots=True)
class ProviderReturned:
    """The engine's last event of an answer, with what the provider returned."""

    result: object = field(repr=False)


Progress = (
    ReadyToSend
    | DetourTaken
    | Sent
    | Heartbeat
    | UsageCounted
    | TierUsed
    | SearchLeftOut
    | CountCallOffered
    | UndoCallOffered
)
WireEvent = PromptBuilt | RequestBytes | ResponseHead | ResponseBytes
AttemptEvent = Output | RelayedChunk | Progress | WireEvent | AttemptStarted | ProviderReturned
# It may raise, to end the attempt.
Emit = Callable[[AttemptEvent], Awaitable[None]]


async def discard(_: AttemptEvent) -> None:
    """The `Emit` for a send that goes to no upstream, such as a self-test."""
