"""Starts `geminibridge` by forking a process that has already done the imports.

Imports are nearly all that a bridge costs to start. A fork is still a process of its own, with
its own environment, folder, streams and signals.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from multiprocessing.connection import Connection

# Windows cannot fork, and the system libraries of macOS do not survive it.
IS_AVAILABLE = sys.platform == "linux"
_PRELOADED = [
    __name__,
    "geminibridge.commands.cli",
    "geminibridge.commands.serve",
    "geminibridge.providers.google.direct",
    "genai_prices.data",
]


class Forked:
    """The part of `subprocess.Popen` that the tests use. The streams are open files."""

    def __init__(self, arguments, *, cwd, env, stdin, stdout, stderr):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        # A Connection is how multiprocessing hands a descriptor to a child.
        streams = [Connection(os.dup(file.fileno())) for file in (stdin, stdout, stderr)]
        self._arguments = list(arguments)
        self._process = context.Process(target=_run, args=(self._arguments, cwd, env, streams))
        self._process.start()
        for stream in streams:
            stream.close()
        self.pid = self._process.pid
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)


def _run(arguments, folder, environment, streams):
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdin, sys.stdout = os.fdopen(0), os.fdopen(1, "w")
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace")
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    sys.argv = ["geminibridge", *arguments]
    runpy.run_module("geminibridge", run_name="__main__")
