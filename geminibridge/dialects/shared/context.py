"""What an endpoint is given to serve one request."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from geminibridge.core.caller import Caller
from geminibridge.core.conversation import Conversation, EmbeddingRequest, Json
from geminibridge.core.event_loop import in_thread_if_large
from geminibridge.core.events import Embeddings, Event, Finish, FinishReason, KeepAlive, Usage
from geminibridge.core.requests import Call, RelayedRequest, Request, Result
from geminibridge.core.trace import note_change
from geminibridge.dialects.shared.bodies import parse_body, parse_form
from geminibridge.dialects.shared.conversation_store import ConversationStore
from geminibridge.engine.channel import Channel
from geminibridge.engine.engine import Engine
from geminibridge.engine.submission import Submission
from geminibridge.policy.routing import MAX_NAME
from geminibridge.policy.targets import Route, Target

Parsed = TypeVar("Parsed")
Answer = AsyncIterable[tuple[int, Event | KeepAlive]]  # each event with its choice's number


@dataclass
class Context:
    """One request that has passed the guards, and its way to the engine."""

    engine: Engine
    caller: Caller
    read_body: Callable[[], Awaitable[bytes]]
    stream_body: Callable[[], AsyncIterator[bytes]]  # in place of that
    store: ConversationStore
    headers: Mapping[str, str] = field(default_factory=dict)  # by lower-case name
    query: Mapping[str, str] = field(default_factory=dict)
    reply_headers: dict[str, str] = field(default_factory=dict)  # a refusal gets them too
    # Spends the usual allowance too, for a request on a `typing` route that is no completion.
    count_as_chat: Callable[[], None] = lambda: None
    requested_model: str | None = None
    submission: Submission | None = None  # the latest; the server leaves it when the request ends

    async def read(self, parse: Callable[[Json], Parsed], *, or_form: bool = False) -> Parsed:
        """Decodes the body, and returns what `parse` makes of it. A large one takes a thread."""
        raw = await self.read_body()
        content_type = self.headers.get("content-type", "")
        is_form = or_form and content_type.lower().startswith("multipart/")

        def decode_and_parse() -> Parsed:
            body = parse_form(raw, content_type) if is_form else parse_body(raw)
            if isinstance(model := body.get("model"), str):
                self.requested_model = model[:MAX_NAME]
            return parse(body)

        return await in_thread_if_large(len(raw), decode_and_parse)

    @property
    def usage_so_far(self) -> Usage | None:
        """Returns the first choice's counts, if its upstream has given any yet."""
        attempts = self.submission.records[0].attempts if self.submission else []
        usage = attempts[-1].usage if attempts else None
        return usage if usage and usage.input else None

    def route_for(self, model: str) -> Route:
        """Returns what would answer this caller under that name, or raises ModelNotFound."""
        return self.engine.router.resolve_chat(model, self.caller.pinned_model)

    def listed_routes(self) -> list[Route]:
        """Returns each listed name, with what would answer this caller under it."""
        routes = self.engine.router.listed()
        if not self.caller.pinned_model:
            return routes
        return [replace(self.route_for(route.name), name=route.name) for route in routes]

    async def generate(self, choices: Sequence[Conversation], *, streamed: bool) -> Answer:
        """Starts the answers, and waits for the first output. An earlier failure is raised.

        A request with a cap of 0 tokens never reaches the engine.
        """
        if choices[0].sampling.max_tokens == 0:
            return self.no_answer(choices, "length")
        choices = [self.with_working_directory(choice) for choice in choices]
        return await self._open(await self.engine.submit(choices, self.caller, streamed=streamed))

    def no_answer(self, choices: Sequence[Conversation], reason: FinishReason) -> Answer:
        """Ends a request that asks for no output, as clients do to warm a cache. It is free."""
        self.route_for(choices[0].model)
        note_change("The request only warms a cache, so no upstream was called.")

        async def events() -> AsyncIterator[tuple[int, Event]]:
            for choice in range(len(choices)):
                yield choice, Finish(reason, Usage())

        return events()

    async def embed(self, request: EmbeddingRequest) -> Embeddings:
        self.submission = await self.engine.submit_embeddings(request, self.caller)
        batches: list[Embeddings] = await self.submission.results()
        vectors = [vector for batch in batches for vector in batch.vectors]
        return Embeddings(vectors, sum((batch.usage for batch in batches), Usage()))

    async def relay(self, request: RelayedRequest, *, streamed: bool) -> Channel[Any]:
        """Passes on a request in the upstream's own API, and waits as `generate` does."""
        request = replace(request, outline=self.with_working_directory(request.outline))
        return await self._open(await self.engine.submit([request], self.caller, streamed=streamed))

    async def send_to(self, route: Route, request: Request, *, streamed: bool) -> Channel[Any]:
        """Starts a request on a given route, and waits as `generate` does."""
        submission = await self.engine.submit_to(route, [request], self.caller, streamed=streamed)
        return await self._open(submission)

    async def call(self, call: Call[Result], target: Target) -> Result:
        self.submission = await self.engine.submit_to(Route.to(target), [call], self.caller)
        result: Result = await self.submission.result()
        return result

    def with_working_directory(self, conversation: Conversation) -> Conversation:
        folder = self.headers.get("x-working-directory")
        return replace(conversation, working_directory=folder) if folder else conversation

    async def _open(self, submission: Submission) -> Channel[Any]:
        self.submission = submission
        await submission.channel.opened()
        return submission.channel
