"""Joins those chunks of a stream that are ready together, so that they are sent as one."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator

_MAX_WAITING_BYTES = 64 * 1024  # beyond this, nothing is read until the client has caught up


async def joined_when_ready(chunks: AsyncIterator[bytes]) -> AsyncGenerator[bytes, None]:
    """Yields all that has come whenever the source has to wait. It holds nothing back for more."""
    ready: list[bytes] = []
    has_news = asyncio.Event()
    has_room = asyncio.Event()

    async def read() -> None:
        size = 0
        async for chunk in chunks:
            size = size + len(chunk) if ready else len(chunk)
            ready.append(chunk)
            has_news.set()
            if size > _MAX_WAITING_BYTES:
                has_room.clear()
                await has_room.wait()

    reader = asyncio.create_task(read())
    reader.add_done_callback(lambda _: has_news.set())
    try:
        while ready or not reader.done():
            if ready:
                joined = b"".join(ready)
                ready.clear()
                has_room.set()
                yield joined
            else:
                has_news.clear()
                await has_news.wait()
        reader.result()
    finally:
        if not reader.cancel() and not reader.cancelled():
            reader.exception()  # the client has left, so nobody is to be told of it
