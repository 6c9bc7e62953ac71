"""Hands each notice to the desktop and to NOTIFY_COMMAND. No request ever waits for that."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Awaitable
from contextlib import suppress

from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.notifications.notice import Notice
from geminibridge.system.processes import kill_tree
from geminibridge.system.programs import split_command

TIME_LIMIT = 10  # seconds for a program
_MAX_WAITING = 100
_DESKTOP_COMMAND = [sys.executable, "-P", "-m", "geminibridge.notifications.desktop"]


class Notifier:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._waiting: asyncio.Queue[Notice] = asyncio.Queue(_MAX_WAITING)

    def add(self, notice: Notice) -> None:
        log.warning("notice", kind=notice.event, message=notice.message)
        with suppress(asyncio.QueueFull):  # the log has it all the same
            self._waiting.put_nowait(notice)

    async def follow(self) -> None:
        """Delivers in order, so that an outage's end never comes before its start."""
        while True:
            notice = await self._waiting.get()
            try:
                await self._deliver(notice)
            finally:
                self._waiting.task_done()

    async def finish(self) -> None:
        """Returns when `follow` has delivered all that was added."""
        await self._waiting.join()

    async def _deliver(self, notice: Notice) -> None:
        settings = self._setup.settings
        deliveries: list[Awaitable[None]] = []
        if settings.notify_desktop:
            deliveries.append(self._to_desktop(notice))
        if settings.notify_command:
            deliveries.append(self._to_command(settings.notify_command.get_secret_value(), notice))
        await asyncio.gather(*deliveries)

    async def _to_desktop(self, notice: Notice) -> None:
        try:
            await self._run(_DESKTOP_COMMAND, notice)
        except SetupError:
            log.info("no_desktop", kind=notice.event)

    async def _to_command(self, command: str, notice: Notice) -> None:
        try:
            await self._run(split_command(command), notice)
        except SetupError as error:
            log.warning("notify_command_failed", reason=f"NOTIFY_COMMAND {error.message}")

    async def _run(self, command: list[str], notice: Notice) -> None:
        """An error quotes nothing of the command or its output, which may hold a token."""
        secret_names = self._setup.secret_names
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                env={name: value for name, value in os.environ.items() if name not in secret_names},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise SetupError(f"could not be started: {error.strerror}.") from None
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(process.communicate(notice.to_json()), TIME_LIMIT)
        finally:
            status = process.returncode
            if status is None:
                kill_tree(process.pid)
        if status is None:
            raise SetupError(f"did not end within {TIME_LIMIT} seconds.")
        if status:
            raise SetupError(f"ended with status {status}. Run it yourself to see why.")
