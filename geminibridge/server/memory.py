"""Gives memory back to the system after a large request."""

import asyncio
import ctypes
import gc
import sys
from contextlib import suppress
from typing import NoReturn

import psutil

from geminibridge.core.queue import SlotQueue

_CHECK_SECONDS = 10
_WORTH_RELEASING = 8 * 1024 * 1024


async def release_when_idle(queue: SlotQueue) -> NoReturn:
    """Frees memory whenever the bridge has grown and is idle.

    An idle process never collects its cycles, and glibc keeps what has been freed.
    """
    process = psutil.Process()
    settled = process.memory_info().rss
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        has_grown = process.memory_info().rss > settled + _WORTH_RELEASING
        if has_grown and not queue.figures()["active_requests"]:
            gc.collect()
            if sys.platform == "linux":
                with suppress(AttributeError):  # musl has no such call, and no need of it
                    ctypes.CDLL(None).malloc_trim(0)
            settled = min(process.memory_info().rss, settled + _WORTH_RELEASING)
