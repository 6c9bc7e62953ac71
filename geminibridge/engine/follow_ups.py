"""The free attempts that complete a paid one: to resume its reply, count its input, or undo it.

Each goes to the same target with the same key. Its request is made from one that has already passed
the pipeline, so only its answer passes the steps. None is booked, or listed in the generation's
record.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace
from typing import cast

from geminibridge.core.clock import now, time_limit
from geminibridge.core.errors import BridgeError
from geminibridge.core.events import Usage
from geminibridge.core.requests import Call, Result
from geminibridge.engine.attempt import Attempt, AttemptListener, SilenceLimit
from geminibridge.engine.jobs.calls import CallJob
from geminibridge.engine.retries import GiveUp, RetryPolicy

_TIMEOUT = 30  # seconds, for a count or an undo


async def resume(cut_off: Attempt, call: Call[object], silence: SilenceLimit) -> object:
    """Fetches the rest of a reply. Its output goes to the same job, and its counts to `cut_off`."""
    attempt = Attempt(cut_off.job, cut_off.record.key, silence, AttemptListener())
    attempt.meter.price_factor = cut_off.meter.price_factor  # unless the rest states another
    try:
        return await attempt.send(call)
    finally:
        cut_off.add_counts_of(attempt)


async def count_input(paid: Attempt) -> Usage | None:
    """Has the upstream count an attempt's input, if it can."""
    if paid.count_call:
        with suppress(BridgeError, TimeoutError):
            return await _send(paid.count_call, paid)
    return None


async def undo(failed: Attempt) -> None:
    """Deletes what a failed attempt has left at the upstream, if anything, and if it can."""
    if failed.undo_call:
        with suppress(BridgeError, TimeoutError):
            await _send(failed.undo_call, failed)


async def _send(call: Call[Result], after: Attempt) -> Result:
    outbound = replace(
        after.job.outbound, request=call, original=call, required_key=after.record.key
    )
    job = CallJob(outbound, after.job.pipeline, deliver=lambda _: None)
    began = now()
    try:
        async with time_limit(_TIMEOUT, lambda: began):
            return cast(Result, await _send_with_retries(job))
    finally:
        job.close()


async def _send_with_retries(job: CallJob) -> object:
    retries = RetryPolicy(job, can_wait=False)
    while True:
        key = retries.choose_key()
        attempt = Attempt(job, key, SilenceLimit(None), AttemptListener())
        try:
            await job.start_attempt(attempt.record)
            result = await attempt.send(job.next_request())
            done = await job.finish_attempt(result, attempt.meter)
        except BridgeError as error:
            attempt.record_failure(error)
            decision = retries.on_failure(attempt.record, error)
            if isinstance(decision, GiveUp):
                raise
            await asyncio.sleep(decision.delay)
        else:
            attempt.record.outcome = "ok"
            return done.result
