"""Runs GEMINI_API_KEY_COMMAND, so that the Google key need not be in a file."""

import asyncio
import codecs
import re
import subprocess

from geminibridge.config.setup import Setup
from geminibridge.config.snapshot import PrintedKey
from geminibridge.core.clock import now
from geminibridge.core.errors import SetupError
from geminibridge.core.keys import Key
from geminibridge.core.log import log
from geminibridge.system.processes import kill_tree
from geminibridge.system.programs import split_command

TIME_LIMIT = 30  # seconds, in which the owner may have to unlock a password manager
# Seconds between runs. They grow, since each run may ask the owner to unlock something.
_PAUSES = (0, 10, 60, 600)
_KEY = re.compile(rb"[\w.-]{1,4000}")
_MAX_LINE = 8192


class KeyCommand:
    """Keeps the key that the command prints in the settings that are in force."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._running = asyncio.Lock()
        self._last_command: str | None = None
        self._ran_at = float("-inf")
        self._runs_in_vain = 0  # in a row: they failed, or printed the key that was refused

    async def run_if_due(self) -> None:
        """Runs it at the start, when the setting has changed, and again after it has failed."""
        async with self._running:
            command = self._setup.settings.gemini_api_key_command
            has_failed = not self._setup.printed_key.value
            if command and (command != self._last_command or (has_failed and self._has_paused)):
                await self._run(command)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.run_if_due()

    async def renew(self, refused: Key) -> bool:
        """Runs it after a refusal of its key, and says whether there is another key now."""
        command = self._setup.settings.gemini_api_key_command
        if not command or refused.label != "GEMINI_API_KEY":
            return False
        async with self._running:
            if self._setup.printed_key.value == refused.secret and self._has_paused:
                await self._run(command)
        return self._setup.printed_key.value not in ("", refused.secret)

    @property
    def _has_paused(self) -> bool:
        return now() - self._ran_at >= _PAUSES[min(self._runs_in_vain, len(_PAUSES) - 1)]

    async def _run(self, command: str) -> None:
        try:
            printed = PrintedKey(await _key_printed_by(command))
        except SetupError as error:
            problem = f"GEMINI_API_KEY_COMMAND {error.message}"
            log.warning("key_command_failed", reason=problem)
            printed = PrintedKey(problem=problem)
        is_new = printed.value not in ("", self._setup.printed_key.value)
        self._runs_in_vain = 0 if is_new else self._runs_in_vain + 1
        self._last_command = command
        self._ran_at = now()
        self._setup.use_printed_key(printed)


async def _key_printed_by(command: str) -> str:
    """Returns the first line. An error quotes nothing of the command or its output."""
    try:
        process = await asyncio.create_subprocess_exec(
            *split_command(command),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            limit=_MAX_LINE,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise SetupError(f"could not be started: {error.strerror}.") from None
    assert process.stdout
    try:
        async with asyncio.timeout(TIME_LIMIT):
            line = (await process.stdout.readline()).removeprefix(codecs.BOM_UTF8).strip()
            while process.returncode is None:  # `wait` would also wait for an agent that it left
                await asyncio.sleep(0.01)
    except TimeoutError:
        raise SetupError(
            f"did not end within {TIME_LIMIT} seconds. Unlock the password manager that it uses."
        ) from None
    except ValueError:  # the line is too long
        line = b""
    finally:
        if process.returncode is None:
            kill_tree(process.pid)
    if process.returncode:
        raise SetupError(f"ended with status {process.returncode}. Run it yourself to see why.")
    if not _KEY.fullmatch(line):
        raise SetupError("printed no key. Its first line must be the key alone.")
    return line.decode()
