"""The stand-in in a process of its own, so that its work does not delay a measurement."""

import asyncio
import multiprocessing
from contextlib import contextmanager
from types import SimpleNamespace

from tests.standin.loopback import LoopbackServer


def run_stand_in(pipe, respond):
    async def serve():
        async with LoopbackServer(respond) as server:
            pipe.send(server.url)
            await asyncio.Event().wait()

    asyncio.run(serve())


@contextmanager
def stand_in(respond):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=run_stand_in, args=[theirs, respond], daemon=True)
    process.start()
    try:
        yield SimpleNamespace(url=ours.recv())
    finally:
        process.kill()
