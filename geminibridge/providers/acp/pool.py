"""Keeps one worker ready for all requests, and replaces it when it ends or wears out."""

import asyncio
import errno
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from geminibridge.core.background import log_bugs
from geminibridge.core.conversation import Json
from geminibridge.core.errors import BridgeError, CannotStart, ModelError, SetupError
from geminibridge.core.log import log
from geminibridge.core.provider import NotReady, Provider, StartPhase
from geminibridge.core.secrets import redact
from geminibridge.providers.acp.connection import AgentError
from geminibridge.providers.acp.starter import Starter, StartFailure
from geminibridge.providers.acp.worker import Worker
from geminibridge.providers.shared.error_bodies import reason_in
from geminibridge.settings import Settings
from geminibridge.system import temp_folders

MEMORY_LIMIT = 600 * 1024 * 1024
IDLE_SECONDS = 20
IDLE_GROWTH = 40 * 1024 * 1024
_UNUSED_RESTART_SECONDS = 2
_DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_OVERRUN = 3  # times its share that a worker may serve while no successor comes


@dataclass(frozen=True)
class PoolLimits:
    requests: int  # that a worker serves before it is replaced
    ping_timeout: float  # seconds that a healthy worker may take to answer a ping
    max_pause: float = 30  # seconds between failed starts

    @classmethod
    def from_settings(cls, settings: Settings) -> "PoolLimits":
        # A third of the silence limit leaves time to run a frozen worker's requests again.
        ping_timeout = min(max(settings.gemini_cli_timeout / 3, 2), 10)
        return cls(settings.worker_max_requests, ping_timeout)


class Launcher(ABC):
    """How to start one kind of agent."""

    name: str

    def is_installing(self) -> bool:
        return False

    async def prepare(self) -> None:  # noqa: B027
        """Finds or installs the program. This alone may take minutes."""

    @abstractmethod
    def variables(self) -> dict[str, str]:
        """Returns the user's variables for a worker. When they change, it is replaced."""

    @abstractmethod
    async def launch(self, worker: Worker, variables: dict[str, str]) -> None:
        """Starts the worker's process, and returns when it is ready for requests."""


class Pool:
    """Lends the current worker to requests. A replaced worker ends after its last request.

    There is no lock, because no `await` comes between checking the state and changing it.
    """

    def __init__(self, launcher: Launcher, limits: PoolLimits) -> None:
        self._launcher = launcher
        self._limits = limits
        self._starter = Starter(self._try_start, limits.max_pause)
        self._current: Worker | None = None  # the one that takes new requests
        self._workers: dict[Worker, asyncio.Task[None]] = {}  # all, each with its clean-up
        self._is_prepared = False  # the program has been found
        self._idle_timer: asyncio.TimerHandle | None = None
        self.restarts: Counter[str] = Counter()  # by cause

    @property
    def has_worker(self) -> bool:
        return self._current is not None

    @property
    def failure(self) -> StartFailure | None:
        return self._starter.failure

    @property
    def seconds_starting(self) -> float:
        return self._starter.seconds_running

    async def wait_for_start(self) -> None:
        """Returns when one try to start a worker has ended, or at once between tries."""
        await self._starter.wait()

    def start_phase(self) -> StartPhase | None:
        if self._current or self.failure or not self._starter.is_running:
            return None
        if self._launcher.is_installing():
            return "installing"
        return "warming" if self._is_prepared else "checking"

    def replenish(self) -> None:
        """Starts a new worker in the background. It takes over once it is ready."""
        self._starter.begin()

    def readiness(self) -> NotReady | None:
        """Returns why no worker can serve, or None if one can."""
        if self._current or not self._starter.has_begun:  # the first request would start it
            return None
        if failure := self.failure:
            advice = f"No request can be sent, because {failure.cause}. Run `geminibridge doctor`."
            return NotReady("cli_failing", advice)
        return NotReady("starting", f"{self._launcher.name} is starting.")

    def describe(self) -> list[Json]:
        """Lists the live workers, for the status page."""
        return [
            {
                "pid": worker.pid,
                "state": self._state_of(worker),
                "active": worker.leases,
                "served": worker.served,
                "memory_bytes": worker.memory(),
            }
            for worker in self._workers
            if worker.pid and not worker.ended.done()
        ]

    @asynccontextmanager
    async def lease(self) -> AsyncIterator[Worker]:
        """Lends a worker for one request, and waits for one to start if there is none."""
        worker = await self._wait_for_worker()
        worker.leases += 1
        worker.served += 1
        if worker.served >= self._limits.requests or worker.memory() > MEMORY_LIMIT:
            self.replenish()  # sessions are never freed; this one serves until the next is warm
        try:
            try:
                yield worker
            except AgentError:
                worker.check_folder()  # a missing or full folder may be the true cause
                raise
        except OSError as error:
            if worker.ended.done():  # its folder went with it
                raise worker.failure() from None
            was_deleted = isinstance(error, FileNotFoundError)
            if was_deleted:
                worker.kill("swept")
            raise ModelError(_folder_advice(error), retryable=was_deleted) from None
        finally:
            worker.leases -= 1
            self._stop_if_retired(worker)
            self._restart_idle_timer()

    async def close(self) -> None:
        await self._starter.close()
        for worker in self._workers:
            worker.kill("retired")
        await asyncio.gather(*self._workers.values())

    async def _wait_for_worker(self) -> Worker:
        while True:
            if worker := self._usable_worker():
                return worker
            await self._starter.wait()
            if self._current is None and self._starter.failure:
                raise self._starter.failure.as_error()

    def _restart_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        loop = asyncio.get_running_loop()
        self._idle_timer = loop.call_later(IDLE_SECONDS, self._replace_if_grown)

    def _replace_if_grown(self) -> None:
        """Replaces an idle worker that has grown, because Node never gives memory back."""
        worker = self._current
        if worker is None or worker.leases:
            return
        with log_bugs("worker_idle_check"):
            if worker.memory() > worker.fresh_memory + IDLE_GROWTH:
                self.replenish()

    def _usable_worker(self) -> Worker | None:
        """Returns the current worker, unless it must be retired first."""
        worker = self._current
        if worker is None:
            return None
        if not worker.is_intact():
            worker.kill("swept")
        is_overdue = worker.served >= _MAX_OVERRUN * max(self._limits.requests, 50)
        is_spent = worker.ended.done() or is_overdue
        if is_spent or worker.variables != self._launcher.variables():
            self._set_current(None)
        return self._current

    def _set_current(self, successor: Worker | None) -> None:
        """Sends new requests to `successor`, and retires the worker that took them until now."""
        predecessor = self._current
        self._current = successor
        if predecessor:
            self._stop_if_retired(predecessor)

    def _stop_if_retired(self, worker: Worker) -> None:
        if worker is not self._current and not worker.leases:
            worker.kill("retired")

    async def _try_start(self) -> SetupError | None:
        """Starts one worker, or returns why not. The reason holds no caller's text."""
        worker = None
        variables: dict[str, str] = {}
        try:
            await asyncio.to_thread(temp_folders.clear_abandoned)
            await self._launcher.prepare()
            self._is_prepared = True
            variables = self._launcher.variables()
            worker = Worker(self._launcher.name, self._limits.ping_timeout)
            self._workers[worker] = asyncio.create_task(self._clean_up_after(worker))
            async with asyncio.timeout(6 * self._limits.ping_timeout + 5):
                await self._launcher.launch(worker, variables)
        except Exception as error:
            reason = _explain_failed_start(self._launcher.name, error, worker)
            cause = f"{self._launcher.name.replace('The', 'the', 1)} did not start"
            if isinstance(error, CannotStart):
                cause = error.cause
            return SetupError(redact(reason, variables.values()), cause=cause)
        else:
            worker.variables = variables
            worker.fresh_memory = worker.memory()
            self._set_current(worker)
            log.debug("worker_ready", pid=worker.pid)
            return None
        finally:
            if worker and worker is not self._current:
                worker.kill("failed_start")

    async def _clean_up_after(self, worker: Worker) -> None:
        """Waits for a worker to end, then has it replaced and deletes its folder."""
        cause = await worker.ended
        with log_bugs("worker_replacement"):
            self._on_worker_ended(worker, cause)
        with log_bugs("worker_clean_up"):
            await worker.dispose()
        del self._workers[worker]

    def _on_worker_ended(self, worker: Worker, cause: str) -> None:
        if worker is self._current:
            self._current = None
            # One that dies unused waits, so that a CLI that crashes when idle is no spawn loop.
            delay = 0 if worker.served else _UNUSED_RESTART_SECONDS
            asyncio.get_running_loop().call_later(delay, self._replenish_if_empty)
        if not self._starter.is_closed:
            self.restarts[cause] += 1
            write_log = log.debug if cause == "retired" else log.warning
            write_log("worker_ended", pid=worker.pid, why=cause)

    def _replenish_if_empty(self) -> None:
        if self._current is None:
            self.replenish()

    def _state_of(self, worker: Worker) -> str:
        if worker is self._current:
            return "serving"
        return "retiring" if worker.served else "starting"


def _explain_failed_start(name: str, error: Exception, worker: Worker | None) -> str:
    """Tells the user why an agent did not start. An error of an unexpected kind is logged."""
    match error:
        case TimeoutError():
            return f"{name} did not start in time. Run `geminibridge doctor`."
        case OSError() if worker is None or error.errno in _DISK_FULL_ERRORS:
            return _folder_advice(error)
        case OSError():
            return f"{name} cannot start: {error.strerror}. Run `geminibridge doctor`."
        case SetupError():
            return str(error)
        case AgentError() | BridgeError():
            last_output = ""
            if worker and worker.ended.done():  # it crashed
                last_output = worker.stderr_tail.decode(errors="replace")[-400:]
            reason = reason_in(last_output or error.message)
            return f"{name} failed to start: {reason} Run `geminibridge doctor`."
        case _:
            log.error("bug", exc_info=error)
            return f"{name} cannot start: {type(error).__name__}. The log has the details."


def _folder_advice(error: OSError) -> str:
    return (
        f"Cannot use the temporary folder: {error.strerror}. "
        "Free some space, or point TMPDIR elsewhere."
    )


class PooledProvider(Provider):
    """A provider whose readiness, start and end are those of its pool."""

    pool: Pool

    def readiness(self) -> NotReady | None:
        return super().readiness() or self.pool.readiness()

    def start_phase(self) -> StartPhase | None:
        return self.pool.start_phase()

    def start(self) -> None:
        self.pool.replenish()

    async def close(self) -> None:
        await self.pool.close()

    def workers(self) -> list[Json]:
        return self.pool.describe()

    def worker_restarts(self) -> dict[str, int]:
        return self.pool.restarts
