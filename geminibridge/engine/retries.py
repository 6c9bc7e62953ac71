"""Decides whether a job makes another attempt at the same target, when, and with which key."""

import random
from dataclasses import dataclass

from geminibridge.core.clock import now
from geminibridge.core.errors import (
    BridgeError,
    DamagedPlaceholder,
    ModelError,
    Overloaded,
    StaleConnection,
    WorkerLost,
)
from geminibridge.core.keys import Key
from geminibridge.core.learned import Scope
from geminibridge.core.records import AttemptRecord
from geminibridge.core.trace import note_change
from geminibridge.engine.jobs.base import Job, RetryScope
from geminibridge.engine.queue import SlotKind

RETRY_DELAYS = (0.25, 0.75)
_MAX_IMMEDIATE_RETRIES = 6


@dataclass(frozen=True)
class Retry:
    delay: float = 0


@dataclass(frozen=True)
class GiveUp:
    """This target has nothing left to try."""


class RetryPolicy:
    """What is left to try for one send. `can_wait` says that its caller waits out a quota."""

    def __init__(self, job: Job, *, can_wait: bool) -> None:
        self._job = job
        self._can_wait = can_wait
        target = job.outbound.target
        self._ring = target.upstream.provider.ring
        # A model's quota is for generations. Calls neither wait for it nor take a turn of the keys.
        self._is_generation = job.slot_kind is not SlotKind.NONE
        self._request = job.outbound.scope if self._is_generation else Scope()
        self._delays = [] if job.outbound.caller.is_probe else list(RETRY_DELAYS)
        self._failed_keys: list[Key] = []
        self._attempt_began = now()
        self._immediate_retries = 0
        self._has_lost_worker = False
        self._has_key_failed_without_cooldown = False

    def choose_key(self) -> Key:
        """Returns the key for the next attempt, or raises to say why there is none."""
        self._attempt_began = now()
        preferred = self._job.outbound.preferred_key
        if preferred is None and not self._is_generation:
            preferred = next(iter(self._usable_keys()), None)
        return self._ring.choose(
            self._request,
            self._failed_keys,
            preferred,
            can_wait=self._can_wait,
            only=self._job.required_key,
        )

    def on_success(self, attempt: AttemptRecord) -> None:
        if self._is_generation:
            sent = self._request._replace(traits=attempt.traits)
            self._ring.note_success(attempt.key, sent, began=self._attempt_began)

    def on_failure(self, attempt: AttemptRecord, error: BridgeError) -> Retry | GiveUp:
        key = attempt.key
        if self._is_generation:
            self._ring.note_failure(key, self._request._replace(traits=attempt.traits), error)
        job = self._job
        if isinstance(error, DamagedPlaceholder):
            return self._ask_again()
        if job.retry_scope is RetryScope.NOWHERE:
            return GiveUp()
        if error.retry_at_once and self._immediate_retries < _MAX_IMMEDIATE_RETRIES:
            self._immediate_retries += 1
            return Retry()
        if isinstance(error, StaleConnection) and not job.has_met_stale_connection:
            job.has_met_stale_connection = True
            return Retry()
        if error.key_failure_scope and self._has_choice_of_keys():
            return self._try_next_key(key, error)
        if self._may_pass_soon(error):
            if isinstance(error, WorkerLost):
                self._has_lost_worker = True
            return Retry(self._delays.pop(0) * random.uniform(0.8, 1.2))
        return GiveUp()

    def _ask_again(self) -> Retry | GiveUp:
        if not (self._delays and self._job.withdraw_answer()):
            return GiveUp()
        self._delays.pop(0)
        note_change("A tool call held a bad placeholder, so the model was asked again.")
        return Retry()

    def _has_choice_of_keys(self) -> bool:
        return self._job.required_key is None and len(self._ring.keys()) > 1

    def _try_next_key(self, failed: Key, error: BridgeError) -> Retry | GiveUp:
        self._failed_keys.append(failed)
        if error.key_failure_scope == "request" or not self._is_generation:
            self._has_key_failed_without_cooldown = True
        if self._has_key_failed_without_cooldown and not self._usable_keys():
            return GiveUp()
        return Retry()  # if every key is cooling down, `choose_key` says which comes back first

    def _usable_keys(self) -> list[Key]:
        return self._ring.usable(self._request, self._failed_keys)

    def _may_pass_soon(self, error: BridgeError) -> bool:
        if isinstance(error, WorkerLost) and self._has_lost_worker:
            return False  # this request may be what kills them
        if isinstance(error, Overloaded) and self._can_wait:
            return False  # the circuit breaker decides when
        if error.may_be_billed and self._job.outlives_caller:
            return False  # it may have made the thing already
        return isinstance(error, ModelError) and error.retryable and bool(self._delays)
