"""What the core asks of a way to a model."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Feature, Json
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.events import Embeddings, Event


@dataclass(slots=True)
class Attempt:
    """One try at one model. The provider notes which key it used, for the usage record."""

    model: str
    facts: ModelFacts
    key_label: str | None = None


@dataclass(frozen=True, slots=True)
class NotReady:
    reason: str  # starting, no_credentials, key_refused, cli_failing, shutting_down
    advice: str  # holds no secret and no path: /ready shows it without a token


class Provider(ABC):
    @abstractmethod
    def generate(self, conversation: Conversation, attempt: Attempt) -> AsyncGenerator[Event, None]:
        """Yields output as it comes and then one Finish, or raises a BridgeError.

        Closing or cancelling the generator hangs up on the upstream.
        """

    async def embed(self, request: EmbeddingRequest, attempt: Attempt) -> Embeddings:
        raise InvalidRequest("This provider has no embeddings.", param="model")

    @abstractmethod
    def readiness(self) -> NotReady | None:
        """Answers from what is already known: no I/O to the upstream, no quota."""

    def start(self) -> None:  # noqa: B027
        """Begins warming up, in the background."""

    @abstractmethod
    async def close(self) -> None: ...

    def workers(self) -> list[Json]:
        return []

    def worker_restarts(self) -> dict[str, int]:
        return {}


@dataclass
class Upstream:
    """A named provider that is imported and started only when it is first needed."""

    name: str
    features: frozenset[Feature]
    serves_gemini: bool
    build: Callable[[], Provider]
    built: Provider | None = None

    @property
    def provider(self) -> Provider:
        if self.built is None:
            self.built = self.build()
            self.built.start()
        return self.built
