"""Keeps memory for reuse, and gives back what the bridge no longer uses."""

import asyncio
import ctypes
import gc
import sys
from contextlib import suppress
from typing import NoReturn

import psutil

_CHECK_SECONDS = 10
_GROWTH_BYTES = 8 * 1024 * 1024
_LARGEST_KEPT_BUFFER = 16 * 1024 * 1024
_KEPT_BYTES = 48 * 1024 * 1024
# As malloc.h has them:
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Has glibc reuse large buffers. By itself it takes each from the system, a page at a time."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            set_option = ctypes.CDLL(None).mallopt
            set_option(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BUFFER)
            set_option(_M_TRIM_THRESHOLD, _KEPT_BYTES)


async def release_memory_on_growth() -> NoReturn:
    """Frees memory whenever the bridge has grown, however busy it is.

    A failure's traceback keeps its conversation alive in a cycle. The collector goes by the number
    of objects and not their size, so it would leave hundreds. And glibc keeps what has been freed.
    """
    process = psutil.Process()
    baseline = process.memory_info().rss
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        threshold = baseline + _GROWTH_BYTES
        if process.memory_info().rss > threshold:
            _release()
            baseline = min(process.memory_info().rss, threshold)


def _release() -> None:
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):  # musl has no such call, and no need of it
            ctypes.CDLL(None).malloc_trim(0)
