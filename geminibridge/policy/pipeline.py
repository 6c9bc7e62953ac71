"""The steps that every request passes on its way out, and every answer on its way back."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from geminibridge.core.attempt_events import Emit
from geminibridge.core.caller import Caller
from geminibridge.core.conversation import Conversation
from geminibridge.core.keys import Key
from geminibridge.core.learned import Scope
from geminibridge.core.requests import Request, outline_of, traits_of
from geminibridge.policy.limits import Limits
from geminibridge.policy.targets import Route, Target


@dataclass(frozen=True, slots=True)
class Outbound:
    """A request on its way to one target, with what the steps have found out about it."""

    request: Request
    original: Request  # as the caller sent it, or as it was translated for the target
    caller: Caller
    route: Route
    target: Target
    limits: Limits

    required_key: Key | None = None  # no other key can reach something that the request names
    preferred_key: Key | None = None
    stored_tokens: int = 0  # what the files and caches that it names add to its input
    dropped_messages: int = 0  # by the history window
    visible_token_cap: int | None = None  # that the bridge must apply to the answer itself

    @property
    def outline(self) -> Conversation:
        return outline_of(self.request)

    @property
    def scope(self) -> Scope:
        """The request, as far as what is learned from a refusal may depend on it."""
        return Scope(self.target.model, self.caller.identity, traits_of(self.request))

    def with_request(self, request: Request) -> "Outbound":
        return replace(self, request=request)


class Step:
    """One decision about requests or answers. It reports what it changes with `note_change`."""

    async def on_request(self, outbound: Outbound) -> Outbound:
        """Returns the request as it should go on, or raises a BridgeError to refuse it.

        It runs for the first choice before the request is queued, and again for each fallback that
        is tried; a refusal then skips that fallback. It runs on the event loop, so disk work and
        long work belong in a thread.
        """
        return outbound

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        """Returns what receives an answer's events, and passes them on to `emit`.

        It is called again whenever the answer starts over, and also for the free follow-ups of an
        attempt, which skip `on_request`. `outbound` is the request as the last step left it.

        The receiver gets every `AttemptEvent`, and must pass on those that it does not handle. The
        last is `ProviderReturned`, unless the attempt fails. If it raises, the attempt fails.
        """
        return emit


class Pipeline:
    """Requests pass the steps in order, and answers pass them in reverse."""

    def __init__(self, steps: Iterable[Step]) -> None:
        self._steps = list(steps)

    def append(self, step: Step) -> None:
        self._steps.append(step)

    async def prepare(self, outbound: Outbound) -> Outbound:
        for step in self._steps:
            outbound = await step.on_request(outbound)
        return outbound

    def receiver(self, outbound: Outbound, emit: Emit) -> Emit:
        """Returns what passes an answer's events through every step, and then to `emit`."""
        for step in self._steps:
            emit = step.on_answer(outbound, emit)
        return emit
