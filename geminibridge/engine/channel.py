"""The queue of events between a request's generations and its reader."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from typing import Generic, TypeVar

from geminibridge.core.errors import BridgeError
from geminibridge.core.event_loop import Pacer
from geminibridge.core.events import KeepAlive

Item = TypeVar("Item")
KEEP_ALIVE_SECONDS = 15
# With equal settings, this lets a queue timeout be a real 504 before a silent stream opens.
_OPENING_SLACK = 0.05


class Channel(Generic[Item]):
    """Carries events from generations to one reader.

    Writing never waits, so a caller that stops reading holds no slot. What waits for it is
    bounded by `AnswerSize`.

    With a `max_silence`, the reader waits no longer than that, and then gets a keep-alive.
    """

    def __init__(self, choices: int, max_silence: float | None = None) -> None:
        self.failure: BridgeError | None = None
        self._continuation = set(range(choices))
        self.max_silence = max_silence
        self._items: deque[tuple[int, Item]] = deque()
        self._changed = asyncio.Event()

    def put(self, choice: int, item: Item) -> None:
        if self.failure is None:
            self._items.append((choice, item))
            self._changed.set()

    def finish(self, choice: int, last: Item) -> None:
        self.put(choice, last)
        self._continuation.remove(choice)

    def fail(self, error: BridgeError) -> None:
        """Ends the channel. The reader gets what came before, and then the first failure."""
        self.failure = self.failure or error
        self._changed.set()

    async def opened(self) -> None:
        """Waits for the first item, so that an early failure can be a real HTTP error."""
        if not (self._items or self.failure):
            await self._wait(self.max_silence and self.max_silence + _OPENING_SLACK)
        if self.failure and not self._items:
            raise self.failure

    async def __aiter__(self) -> AsyncIterator[tuple[int, Item | KeepAlive]]:
        pacer = Pacer()
        while self._items or self._continuation or self.failure:
            if self._items:
                yield self._items.popleft()
                await pacer.step()
            elif self.failure:
                raise self.failure
            elif not await self._wait(
                self.max_silence and min(self.max_silence, KEEP_ALIVE_SECONDS)
            ):
                yield min(self._continuation, default=0), KeepAlive()

    async def _wait(self, seconds: float | None) -> bool:
        self._changed.clear()
        try:
            async with asyncio.timeout(seconds):
                return await self._changed.wait()
        except TimeoutError:
            return self._changed.is_set()
