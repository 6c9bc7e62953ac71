"""Bounds the memory that large bodies take together."""

import asyncio
from contextlib import suppress

_SMALL_BYTES = 1024 * 1024


class BodyRoom:
    """Leaves a large body unread, with its sender, while the bodies of other requests fill it.

    Nobody is refused: a body that has waited for `patience` seconds is read all the same.
    """

    def __init__(self, capacity: int, patience: float) -> None:
        self._capacity = capacity
        self._patience = patience
        self._sizes: dict[str, int] = {}  # by the request's id
        self._turn = asyncio.Lock()  # first come, first served
        self._has_left = asyncio.Event()

    async def enter(self, request_id: str, size: int) -> None:
        if size <= _SMALL_BYTES:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(self._patience), self._turn:
                while sum(self._sizes.values()) + size > self._capacity:
                    self._has_left.clear()
                    await self._has_left.wait()
        self._sizes[request_id] = size

    def leave(self, request_id: str) -> None:
        if self._sizes.pop(request_id, None):
            self._has_left.set()
