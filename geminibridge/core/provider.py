"""What the core asks of a way to a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Feature, Json
from geminibridge.core.errors import InvalidRequest, SetupError
from geminibridge.core.events import FinishReason, Output, Usage
from geminibridge.core.keys import Key, KeyRing
from geminibridge.core.native import NativeReply, NativeRequest, StorageReply, StorageRequest
from geminibridge.core.records import Attempt

Emit = Callable[[Output], None]
EmitNative = Callable[[NativeReply], None]


@dataclass(frozen=True, slots=True)
class NotReady:
    """Why a request would fail now."""

    reason: str  # docs/monitoring.md lists them
    advice: str  # holds no secret and no path: /ready shows it without a token
    until: str | None = None  # the local time at which it passes, if that is known


class Provider(ABC):
    """Makes single attempts. It never tries again, and never picks a key: the core does both.

    A failure is a BridgeError. Any exception, also one from `emit` or a cancellation, must hang up
    on the upstream before it leaves.
    """

    ring: KeyRing
    max_embedding_batch: int | None = None  # texts in one call
    fills_gaps = False  # its models do inline completion themselves, and need no instruction

    @abstractmethod
    async def generate(
        self, conversation: Conversation, attempt: Attempt, emit: Emit
    ) -> FinishReason:
        """Emits content as it comes, and keeps `attempt.usage` current."""

    async def embed(self, request: EmbeddingRequest, attempt: Attempt) -> list[list[float]]:
        """Returns one vector for each text, and keeps `attempt.usage` current."""
        raise InvalidRequest("This provider has no embeddings.", param="model")

    async def relay(self, request: NativeRequest, attempt: Attempt, emit: EmitNative) -> None:
        """Passes on a request in this provider's own API, and keeps `attempt.usage` current."""
        raise InvalidRequest("This provider cannot relay such a request.", param="model")

    async def count_input(self, sent: Json, attempt: Attempt) -> Usage:
        """Has the upstream count, at no cost, the input of an earlier attempt's `sent_body`."""
        raise InvalidRequest("This provider cannot count tokens.")

    def storage_keys(self) -> list[Key]:
        """Returns the keys, one or more, under which the upstream can hold files. Or it raises."""
        raise InvalidRequest("This provider holds no files or caches.")

    async def ask_storage(self, request: StorageRequest, attempt: Attempt) -> StorageReply:
        """Passes on a request about files or caches."""
        raise InvalidRequest("This provider holds no files or caches.")

    async def interact(
        self, request: StorageRequest, attempt: Attempt, emit: EmitNative, *, holds_opening: bool
    ) -> FinishReason:
        """Passes on a request about a conversation that the upstream keeps, and its reply."""
        raise InvalidRequest("This provider keeps no conversations.")

    async def list_models(self, attempt: Attempt) -> dict[str, ModelFacts]:
        """Returns the models that the upstream lists, with the facts that it states."""
        return {}

    def readiness(self) -> NotReady | None:
        """Says why a request would fail now. It starts nothing and spends nothing."""
        try:
            keys = self.ring.keys()
        except SetupError:
            return NotReady("no_credentials", "A key is mistyped. Run `geminibridge doctor`.")
        if not keys:
            return NotReady("no_credentials", self.ring.advice_if_none)
        if all(map(self.ring.is_refused, keys)):
            return NotReady(
                "key_refused", f"The upstream refused {keys[0].label or 'the sign-in'}. Correct it."
            )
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
    serves_catalog: bool  # its models are the catalog's, and not a list of its own
    build: Callable[[], Provider]
    has_credentials: Callable[[], bool] = lambda: True  # answers without building
    native_api: str = ""  # the one whose requests it can relay
    locked_features: Callable[[], frozenset[Feature]] = frozenset  # they need other credentials
    cost: Callable[[str, Usage, datetime], float | None] = lambda *_: None  # as it publishes them
    built: Provider | None = None

    @property
    def provider(self) -> Provider:
        if self.built is None:
            self.built = self.build()
        return self.built
