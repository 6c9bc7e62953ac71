"""The kinds of request that the engine sends to a provider. Each is an immutable value.

A `Conversation`, an `EmbeddingRequest` and a `RelayedRequest` go to the model that they name. They
take a slot, and are billed. A `Call` goes to a target that its sender gives, and takes no slot.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, Self, TypeVar, assert_never

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Json, Message, Text, Tier
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.keys import Key
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.rewriting import Rewrite, rewrite_conversation

Result = TypeVar("Result", covariant=True)
_NO_CONTENT = Conversation("", ())


@dataclass(frozen=True)
class RelayedRequest:  # it is no ABC, since every step tests for it, and that would be slow
    """A body in an upstream's own API. It is sent as it came, unless a step changes it."""

    api: ClassVar[str]  # a provider whose `Upstream.native_api` is the same can relay it
    body: Json = field(repr=False)
    # The same request in the core's types, to judge its size and kind by. It is never sent.
    outline: Conversation = field(repr=False)
    unpriced: str = field(default="", kw_only=True)  # names a billed part with no known price

    def translate(self) -> Conversation | EmbeddingRequest:
        """Returns the request for a provider that speaks another API."""
        raise InvalidRequest("This model's provider cannot take this request.", param="model")

    @abstractmethod
    def rewrite_text(self, rewrite: Rewrite) -> Self:
        """Returns a copy in which `rewrite` has seen every text that will be sent."""


@dataclass(frozen=True)
class RelayedGeneration(RelayedRequest):
    """A relayed request for an answer.

    Steps decide what to change. These methods only spell each change in the body's own API.
    """

    candidates: int = field(default=1, kw_only=True)  # how many answers it asks for

    @property
    def outlives_caller(self) -> bool:
        """Says whether an attempt must run to its end even if the caller leaves."""
        return False

    @property
    def can_join_replies(self) -> bool:
        """Says whether a second reply's chunks may follow the first's in one stream."""
        return False

    def prompt(self) -> CacheablePrompt:
        """Returns what the upstream may cache. It is empty where that keeps the history itself."""
        return CacheablePrompt(None, None, ())

    @abstractmethod
    def without_oldest_turns(self, count: int) -> Self: ...

    @abstractmethod
    def with_system_text(self, text: str) -> Self: ...

    @abstractmethod
    def with_search(self) -> Self: ...

    @abstractmethod
    def with_tier(self, tier: Tier) -> Self: ...

    @abstractmethod
    def with_thinking(self, setting: str | int) -> Self:
        """Returns a copy with a thinking level or budget, or itself if its API has no such."""


@dataclass(frozen=True)
class RelayedEmbedding(RelayedRequest):
    """A relayed request for embeddings."""

    default_dimensions: int | None = field(default=None, kw_only=True)  # where it states none


@dataclass(frozen=True, kw_only=True)
class Call(Generic[Result]):
    """A request that generates nothing, such as a count or a list.

    It is free and can be repeated, unless it is a `CreatingCall`. `Result` is what the provider
    returns for it.
    """

    outline: Conversation = field(default=_NO_CONTENT, repr=False)  # of any content that it holds
    required_key: Key | None = None
    timeout: float | None = None  # in seconds, in place of the owner's

    def rewrite_text(self, rewrite: Rewrite) -> Self:
        """Returns a copy in which `rewrite` has seen every text. Most calls hold none."""
        return self


@dataclass(frozen=True, kw_only=True)
class CreatingCall(Call[Result]):
    """A call that makes something at the upstream.

    It is not sent again once it may have arrived, except once if a reused connection was dropped.
    It runs to its end even if the caller leaves, so that what it made is recorded.
    """


@dataclass(frozen=True, kw_only=True)
class PaidCall(CreatingCall[Result], ABC):
    """A call that is billed, for its input and for the time that the upstream keeps it."""

    input_tokens: int = 0  # an estimate

    @property
    @abstractmethod
    def token_hours(self) -> float:
        """Estimates the storage that the call buys."""


@dataclass(frozen=True, kw_only=True)
class Transfer(CreatingCall[Result]):
    """A call that streams the bytes of an upload which began earlier.

    Its body can be read only once. It may take any time while bytes keep coming, and may start
    during a shutdown.
    """


@dataclass(frozen=True, kw_only=True)
class ListModels(Call["ModelPage"]):
    """Asks for the first page of an upstream's models."""


@dataclass(frozen=True)
class ModelPage:
    models: dict[str, ModelFacts]  # with the facts that the upstream states
    next_page: ListModels | None = None


Request = Conversation | EmbeddingRequest | RelayedRequest | Call[object]


def outline_of(request: Request) -> Conversation:
    """Returns any request's content as a conversation. A `Conversation` is its own outline."""
    match request:
        case Conversation():
            return request
        case EmbeddingRequest():
            texts = tuple(Text(text) for text in request.texts)
            return Conversation(request.model, (Message("user", texts),))
        case RelayedRequest() | Call():
            return request.outline
        case _:
            assert_never(request)


def traits_of(request: Request) -> frozenset[str]:
    """Returns what a request asks for that has a quota or a capacity of its own."""
    if isinstance(request, EmbeddingRequest):
        return frozenset()
    outline = outline_of(request)
    traits: set[str] = set(outline.web)
    if outline.tier:
        traits.add(f"the {outline.tier} tier")
    if isinstance(request, RelayedRequest) and request.unpriced:
        traits.add(request.unpriced)
    return frozenset(traits)


def rewrite_request(request: Request, rewrite: Rewrite) -> Request:
    """Returns a copy of any request, in which each text is what `rewrite` makes of it.

    Ids, names, signatures and media are not texts. `rewrite` may see one text more than once.
    """
    match request:
        case Conversation():
            return rewrite_conversation(request, rewrite)
        case EmbeddingRequest():
            return replace(request, texts=tuple(map(rewrite, request.texts)))
        case RelayedRequest() | Call():
            return request.rewrite_text(rewrite)
        case _:
            assert_never(request)
