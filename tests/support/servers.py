"""Other people's servers, run on loopback for as long as a test needs them."""

import socket
import subprocess
from contextlib import contextmanager

from tests.support.bridge import eventually


def spare_port():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return spare.getsockname()[1]


@contextmanager
def listening(command, port, folder, environment, seconds):
    """Yields the process once it listens on the port."""
    log = folder / "server.log"

    def is_listening():
        assert process.poll() is None, log.read_text()[-2000:]
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        log.open("wb") as output,
        subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=output
        ) as process,
    ):
        try:
            eventually(is_listening, seconds)
            yield process
        finally:
            process.terminate()
