"""A program on a pseudo-terminal, and a user who reads it and types."""

import os
import re
import select
import signal
import subprocess
import time
from contextlib import suppress

_UNSEEN = re.compile(rb"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\].*?(?:\x07|\x1b\\)|\s")
# A full-screen program waits for these answers: the cursor's place, and the kind of terminal.
_ANSWERS = {b"\x1b[6n": b"\x1b[1;1R", b"\x1b[c": b"\x1b[?62c"}


class Terminal:
    def __init__(self, command, folder, environment):
        import termios  # Windows has none, and skips the tests that get this far

        self._ours, theirs = os.openpty()
        termios.tcsetwinsize(theirs, (50, 200))
        self.process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment | {"TERM": "xterm-256color"},
            preexec_fn=lambda: os.login_tty(theirs),
        )
        os.close(theirs)
        self._shown = b""
        self._read_up_to = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        os.close(self._ours)

    def read_to_end(self, seconds=90):
        """Returns all that the program has shown, with its escape codes."""
        deadline = time.monotonic() + seconds
        while self._read(0.2):
            assert time.monotonic() < deadline, self._shown.decode(errors="replace")
        self.process.wait(seconds)
        return self._shown.decode().replace("\r\n", "\n")

    def has_shown(self, words):
        return _bare(words.encode()) in _bare(self._shown)

    def wait_for(self, *choices, seconds=90):
        """Returns the first of these words to appear since the last key was pressed."""
        deadline = time.monotonic() + seconds
        while True:
            fresh = _bare(self._shown[self._read_up_to :])
            if found := [each for each in choices if _bare(each.encode()) in fresh]:
                return found[0]
            is_open = self._read(0.2)
            assert is_open and time.monotonic() < deadline, fresh[-3000:].decode(errors="replace")

    def type(self, *keys):
        """Pauses before each, or the program would take them for a paste or a stray key."""
        for each in keys:
            until = time.monotonic() + 0.7
            while time.monotonic() < until:
                self._read(0.1)
            self._read_up_to = len(self._shown)
            os.write(self._ours, each.encode())

    def _read(self, seconds):
        if select.select([self._ours], [], [], seconds)[0]:
            try:
                self._shown += (chunk := os.read(self._ours, 1 << 16))
            except OSError:
                return False
            for question, answer in _ANSWERS.items():
                os.write(self._ours, answer * chunk.count(question))
        return True


def _bare(shown):
    """Leaves out spaces too, since a program may move the cursor in their place."""
    return _UNSEEN.sub(b"", shown)
