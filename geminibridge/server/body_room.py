"""Bounds the memory that large bodies take together."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from geminibridge.core.trace import note_change

_SMALL_BYTES = 1024 * 1024


class _Body(NamedTuple):
    client: str
    size: int


class BodyRoom:
    """Leaves a large body unread, with its sender, while the bodies of other requests fill it.

    A client's only large body never waits, so no client holds up another. And nobody is refused:
    a body that has waited for `patience` seconds is read all the same.
    """

    def __init__(self, capacity: int, patience: float) -> None:
        self._capacity = capacity
        self._patience = patience
        self._bodies: dict[str, _Body] = {}  # by the request's id
        self._has_left = asyncio.Event()

    async def enter(self, request_id: str, client: str, size: int) -> None:
        if self._must_wait(client, size):
            note_change("The body waited for room, behind this client's other large ones.")
            with suppress(TimeoutError):
                async with asyncio.timeout(self._patience):
                    while self._must_wait(client, size):
                        self._has_left.clear()
                        await self._has_left.wait()
        self.count(request_id, client, size)

    def count(self, request_id: str, client: str, size: int) -> None:
        """Also corrects a size, which only reading tells of a chunked or a compressed body."""
        if size > _SMALL_BYTES:
            self._bodies[request_id] = _Body(client, size)

    def leave(self, request_id: str) -> None:
        if self._bodies.pop(request_id, None):
            self._has_left.set()

    def _must_wait(self, client: str, size: int) -> bool:
        bodies = self._bodies.values()
        if size <= _SMALL_BYTES or all(body.client != client for body in bodies):
            return False
        return sum(body.size for body in bodies) + size > self._capacity
