"""Chunks that are ready together are sent together, and none waits for the next."""

import asyncio
from contextlib import aclosing

import pytest

from geminibridge.dialects.shared.batching import joined_when_ready


async def test_a_chunk_goes_out_while_the_source_waits_and_before_its_failure():
    may_go_on = asyncio.Event()

    async def source():
        yield b"a"
        yield b"b"
        await may_go_on.wait()
        yield b"c"
        raise OSError

    chunks = joined_when_ready(source())
    assert await asyncio.wait_for(anext(chunks), 10) == b"ab"
    may_go_on.set()
    assert await anext(chunks) == b"c"
    with pytest.raises(OSError):
        await anext(chunks)


async def test_a_client_that_stops_reading_stops_the_source_and_one_that_leaves_ends_it():
    taken, has_ended = [], asyncio.Event()

    async def source():
        try:
            for number in range(10_000):
                taken.append(number)
                yield bytes(1000)
        finally:
            has_ended.set()

    async with aclosing(joined_when_ready(source())) as chunks:
        await anext(chunks)
        for _ in range(100):
            await asyncio.sleep(0)
        assert len(taken) < 200
    await asyncio.wait_for(has_ended.wait(), 10)
