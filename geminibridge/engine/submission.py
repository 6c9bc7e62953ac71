"""One request's generations, as its endpoint sees them."""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from geminibridge.core.errors import BridgeError
from geminibridge.core.events import KeepAlive
from geminibridge.core.records import GenerationRecord
from geminibridge.engine.channel import Channel


@dataclass(eq=False)
class Submission:
    """Whoever submits a request reads `channel`, and must call `leave`.

    For each choice, the channel gives any `Output` or `RelayedChunk`, and then one last item: a
    `Finish`, the `Embeddings` of an embedding request, or a call's result.
    """

    channel: Channel[Any]
    is_billed: bool
    outlives_caller: bool
    dropped_messages: int = 0
    records: list[GenerationRecord] = field(default_factory=list)
    tasks: list[asyncio.Task[Any]] = field(default_factory=list)

    async def result(self) -> Any:
        """Returns the last item, which is the result of a request that has no stream."""
        return (await self.results())[0]

    async def results(self) -> list[Any]:
        """Does the same for each choice, in their order."""
        last_items = {
            choice: item async for choice, item in self.channel if not isinstance(item, KeepAlive)
        }
        return [last_items[choice] for choice in sorted(last_items)]

    def leave(self) -> None:
        """Ends the generations, but for an attempt that is under way and outlives its caller."""
        record = self.records[0]
        record.is_abandoned = True
        is_under_way = any(attempt.outcome == "running" for attempt in record.attempts)
        if not (self.outlives_caller and is_under_way):
            self.cancel()

    def cancel(self) -> None:
        """Ends the generations. It is synchronous, and safe to repeat."""
        while self.tasks:
            self.tasks.pop().cancel()

    def fail(self, error: BridgeError) -> None:
        self.channel.fail(error)
        self.cancel()
