"""The provider's contract: what the engine gives to a way to a model, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from geminibridge.core.attempt_events import Emit
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Feature, Json
from geminibridge.core.errors import InvalidRequest, KeyCommandFailed, SetupError
from geminibridge.core.events import FinishReason, Usage
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.records import Detour
from geminibridge.core.requests import Call, ListModels, ModelPage, Request

StartPhase = Literal["checking", "installing", "warming"]
Vectors = list[Sequence[float]]


@dataclass(frozen=True, slots=True)
class AttemptContext:
    """All that a provider is told about an attempt, beside the request."""

    provider_name: str
    model: str
    facts: ModelFacts
    key: Key
    client_id: str | None = None  # whatever a provider remembers, it keeps apart by this
    # The optional fields that earlier attempts at this target were refused for.
    refused_fields: frozenset[str] = frozenset()
    # Those that the client's earlier requests had to do without.
    remembered_fields: frozenset[str] = frozenset()
    is_provider_named: bool = False  # the user asked for this very provider, so none stands in

    @property
    def omitted_fields(self) -> frozenset[str]:
        return self.refused_fields | self.remembered_fields


@dataclass(frozen=True, slots=True)
class NeedsContinuation:
    """A result: the attempt went well, and the answer goes on in another that is billed too."""

    provider_options: object  # to add to the conversation for that attempt


@dataclass(frozen=True, slots=True)
class NeedsResume:
    """A result: the reply was cut off, and this free call fetches the rest."""

    resume: Call[FinishReason]


@dataclass(frozen=True, slots=True)
class NotReady:
    """Why a request would fail now."""

    reason: str  # docs/running.md lists them
    advice: str  # holds no secret and no path: /ready shows it without a token
    until: str | None = None  # the local time at which it passes, if that is known


class Provider(ABC):
    """Sends one request once. It never tries again, and never picks a key: the engine does both.

    It must emit `ReadyToSend` just before the request leaves, or nothing is booked and no cap is
    checked. It must emit `Sent` if the request has left, or the attempt is charged nothing. It
    emits output and `UsageCounted` as they come, so that the record is true however it ends.

    A failure is a BridgeError. Any exception, also one from `emit` or a cancellation, must hang up
    on the upstream before it leaves. One from `emit`, such as StopGeneration, must pass through.
    """

    ring: KeyRing
    max_embedding_batch: int | None = None  # texts in one call
    fills_gaps = False  # its models do inline completion themselves, and need no instruction

    async def send(self, request: Request, context: AttemptContext, emit: Emit) -> object:
        """Sends any kind of request. A provider that has kinds of its own extends this.

        The result depends on the kind. A Conversation gives a FinishReason or NeedsContinuation, an
        EmbeddingRequest gives Vectors, a RelayedRequest gives a FinishReason or NeedsResume, and a
        Call gives its own `Result`.
        """
        match request:
            case Conversation():
                return await self.generate(request, context, emit)
            case EmbeddingRequest():
                return await self.embed(request, context, emit)
            case ListModels():
                return await self.list_models(request, context, emit)
        raise InvalidRequest("This model's provider cannot take this request.", param="model")

    @abstractmethod
    async def generate(
        self, conversation: Conversation, context: AttemptContext, emit: Emit
    ) -> FinishReason | NeedsContinuation: ...

    async def embed(
        self, request: EmbeddingRequest, context: AttemptContext, emit: Emit
    ) -> Vectors:
        """Returns one vector for each text."""
        raise InvalidRequest("This provider has no embeddings.", param="model")

    async def list_models(
        self, request: ListModels, context: AttemptContext, emit: Emit
    ) -> ModelPage:
        return ModelPage({})

    def readiness(self) -> NotReady | None:
        """Says why a request would fail now. It starts nothing and spends nothing."""
        try:
            keys = self.ring.keys()
        except KeyCommandFailed as error:
            return NotReady("no_credentials", error.message)
        except SetupError:
            return NotReady("no_credentials", "A key is mistyped. Run `geminibridge doctor`.")
        if not keys:
            return NotReady("no_credentials", self.ring.advice_if_none)
        if all(self.ring.is_refused(key) for key in keys):
            name = keys[0].label or "the sign-in"
            advice = self.ring.advice_for(keys[0])
            return NotReady("key_refused", f"The upstream refused {name}. {advice}")
        return None

    def detour(self) -> Detour | None:
        """Says why another route would carry a request now, if one would."""
        return None

    def start_phase(self) -> StartPhase | None:
        """Says how far its first start has come. It returns None once that has ended, or failed."""
        return None

    def start(self) -> None:  # noqa: B027
        """Begins warming up, in the background. Without it, the first request does that."""

    @abstractmethod
    async def close(self) -> None: ...

    def workers(self) -> list[Json]:
        return []

    def worker_restarts(self) -> dict[str, int]:
        return {}


@dataclass
class Upstream:
    """A named provider, as the user declared it. Its code is imported when it is first needed."""

    name: str
    features: frozenset[Feature]
    serves_catalog: bool  # it serves the built-in catalog's models, by their bare ids
    build: Callable[[], Provider]
    # What its credentials allow just now. It answers without building.
    usable_features: Callable[[], frozenset[Feature]] = frozenset
    native_api: str = ""  # the one whose requests it can relay
    published_cost: Callable[[str, Usage, datetime], float | None] = lambda *_: None
    platform: str = ""  # where that API is served, if the vendor has several places that differ
    is_local: bool = False  # its models run on the owner's own machines, so secrets may reach it
    # Is told of a refused key, and says whether it has put another in its place.
    renew_key: Callable[[Key], Awaitable[bool]] | None = None
    built: Provider | None = None

    @property
    def is_direct(self) -> bool:
        """Says whether no agent stands between it and the bridge. No agent can embed."""
        return "embedding" in self.features

    @property
    def provider(self) -> Provider:
        if self.built is None:
            self.built = self.build()
        return self.built
