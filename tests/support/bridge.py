"""A real bridge process, in a temporary home, that can reach nothing but loopback."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from geminibridge.state.running_bridges import RunningBridges
from tests.support import forked
from tests.support.programs import gemini_cli
from tests.support.systems import ON_WINDOWS

TOKEN = "canary-token-8c1f0b7e5d3a49c2b6e7f8a9d0c1b2a3"
URL_KEY = "canary-url-key-5b2e9d7c1a3f4e6d8c0b"
GEMINI_KEY = "canary-gemini-key-3f9a1c7e5b2d"
NOWHERE = "http://127.0.0.1:0"
CHAT = "/v1/chat/completions"
FLASH = "gemini-3.8-flash"
OLDER_FLASH = "gemini-3.6-flash"
PROGRAM = (sys.executable, "-m", "geminibridge")
_SAFE_IDLE_TIMEOUT = 10  # seconds; httpx reuses a connection that has been idle for up to 5


def eventually(check, seconds=30):
    """Asks ever less often, since asking takes the processor from what is awaited."""
    began = time.monotonic()
    while not (outcome := check()):
        waited = time.monotonic() - began
        assert waited < seconds, f"still false: line {check.__code__.co_firstlineno}"
        time.sleep(min(0.02 + waited / 5, 0.25))
    return outcome


def user(content):
    return {"role": "user", "content": content}


def chat_body(prompt="Hi", **fields):
    return {"model": "gemini", "messages": [user(prompt)], **fields}


def events_in(response):
    """The data of each server-sent event."""
    lines = [line[6:] for line in response.text.split("\n") if line.startswith("data: ")]
    return [line if line == "[DONE]" else json.loads(line) for line in lines]


def answer_of(response):
    assert response.status_code == 200, response.text
    return response.json()["choices"][0]["message"]["content"]


def error_of(response):
    return response.status_code, response.json()["error"]["code"]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def sealed_environment(folder):
    """Nothing of the developer's own, and a proxy that leads nowhere in case a test errs."""
    for name in ("home", "tmp", "work"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    return {
        **{name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ},
        **dict.fromkeys(("HOME", "USERPROFILE"), str(folder / "home")),
        # On Windows, platformdirs asks the system for this folder, whatever the home is.
        "WIN_PD_OVERRIDE_LOCAL_APPDATA": str(folder / "home" / "AppData" / "Local"),
        **dict.fromkeys(("TMPDIR", "TEMP"), str(folder / "tmp")),
        **dict.fromkeys(("HTTPS_PROXY", "HTTP_PROXY"), NOWHERE),
        "NO_PROXY": "127.0.0.1,localhost",
    }


class Bridge:
    """A setting of None is left unset."""

    def __init__(self, folder, upstream=None, **settings):
        self.folder = Path(folder)
        self.state, self.work, self.tmp = (self.folder / name for name in ("state", "work", "tmp"))
        defaults = {
            "GEMINIBRIDGE_HOME": self.state,
            "PORT": 0,
            "BEARER_TOKEN": TOKEN,
            "URL_KEY": URL_KEY,
            "GEMINI_API_KEY": GEMINI_KEY,
            "GOOGLE_GEMINI_BASE_URL": upstream.url if upstream else NOWHERE,
            "GOOGLE_VERTEX_BASE_URL": upstream.url if upstream else NOWHERE,
            "BACKEND": "cli",  # or the direct route would hide a CLI that is missing or broken
            "GEMINI_CLI_PATH": gemini_cli(),
            "RATE_LIMIT_MAX_REQUESTS": 1_000_000,
            "LOG_LEVEL": "DEBUG",
            "NOTIFY_DESKTOP": "false",
        }
        chosen = sealed_environment(self.folder) | defaults | settings
        self.environment = {name: str(value) for name, value in chosen.items() if value is not None}
        self.program = PROGRAM
        self.process = self.http = None
        self.port = 0
        self.bare_connections = 0  # how many `connect` has handed out

    def own(self, name):
        """The path of a file in the state folder, before the bridge has made that folder too."""
        self.state.mkdir(mode=0o700, exist_ok=True)
        return self.state / name

    def edit_settings(self, text):
        """Replaces the state folder's `.env`, and returns once the bridge has read it."""
        self.own(".env").write_text(text)
        self.http.post("/ui/api/settings/reload").raise_for_status()

    def spawn(self, arguments, stdout, stderr, stdin=None, **settings):
        """Starts `geminibridge` with these arguments and open files, and returns the process."""
        with Path(os.devnull).open() as nothing:
            return self._launch(
                arguments,
                cwd=self.work,
                env=self.environment | settings,
                stdin=stdin or nothing,
                stdout=stdout,
                stderr=stderr,
            )

    def _launch(self, arguments, **options):
        return subprocess.Popen([*self.program, *arguments], **options)

    def start(self, *arguments, ready=True, not_ready=None, **client_options):
        with (self.folder / "output.txt").open("wb") as output:
            self.process = self.spawn(arguments, output, output)

        def greeting():
            assert self.process.poll() is None, self.output
            return re.search(r"listening on (\S+:(\d+))", self.output)

        address = eventually(greeting, 60)
        self.url, self.port = address[1], int(address[2])
        token = self.environment.get("BEARER_TOKEN") or (self.state / "token").read_text().strip()
        self.http = httpx.Client(
            base_url=self.url,
            headers={"authorization": f"Bearer {token}"},
            timeout=60,
            trust_env=False,
            **{"verify": False, **client_options},
        )
        if float(self.environment.get("CLIENT_TIMEOUT", "inf")) < _SAFE_IDLE_TIMEOUT:
            # Or the bridge could close an idle connection just as a request is sent on it.
            self.http.headers["connection"] = "close"
        if not_ready:
            eventually(lambda: self.http.get("/ready").json().get("reason") == not_ready, 90)
        elif ready:
            eventually(self._is_ready, 90)
        return self

    def ask_to_stop(self):
        """On Windows, `terminate` kills, so the bridge is asked as `geminibridge stop` asks."""
        if ON_WINDOWS and self.port:
            bridges = RunningBridges(Path(self.environment["GEMINIBRIDGE_HOME"], "running"))
            for bridge in bridges.all():
                if bridge.port == self.port:
                    return bridges.ask_to_stop(bridge)
        return self.process.terminate()

    def stop(self):
        if self.http:
            self.http.close()
        if self.process and self.process.poll() is None:
            self.ask_to_stop()
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def command(self, *arguments):
        """Runs `geminibridge` to its end, with this bridge's settings and port."""
        port = {"PORT": str(self.port)} if self.port else {}
        with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
            process = self.spawn(arguments, stdout, stderr, **port)
            try:
                status = process.wait(90)
            finally:
                process.kill()
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())

    def chat(self, prompt="Hi", **fields):
        return self.http.post(CHAT, json=chat_body(prompt, **fields))

    def stream(self, prompt="Hi", **fields):
        return self.http.stream("POST", CHAT, json=chat_body(prompt, stream=True, **fields))

    def anonymous(self, method, path, headers=None, **options):
        request = self.http.build_request(method, path, **options)
        del request.headers["authorization"]
        request.headers.update(headers or {})
        return self.http.send(request)

    def connect(self):
        """Returns a bare socket, which a test may close before the bridge has read from it."""
        self.bare_connections += 1
        return self._open_socket()

    def _open_socket(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=20)

    def raw(self, request):
        """Sends bytes, and returns all that comes back until the bridge closes."""
        with self._open_socket() as connection:
            connection.sendall(request)
            return b"".join(iter(lambda: connection.recv(65536), b""))

    def begin(self, body, path=CHAT):
        """Sends a request, and hands over the socket with the answer unread."""
        payload, connection = json.dumps(body).encode(), self.connect()
        connection.sendall(head(f"POST {path}", f"Content-Length: {len(payload)}") + payload)
        return connection

    @property
    def output(self):
        return (self.folder / "output.txt").read_text()

    @property
    def queue(self):
        return self.http.get("/health").json()["queue"]

    def wait_until_idle(self):
        eventually(lambda: not any(map(self.queue.get, ("active_requests", "queued_requests"))))

    def log_lines(self):
        files = sorted((self.state / "logs").glob("*.jsonl"))
        # The last line may be half written.
        return [line for file in files for line in file.read_bytes().split(b"\n")[:-1]]

    def logs(self, event="request"):
        likely = (json.loads(line) for line in self.log_lines() if event.encode() in line)
        return [line for line in likely if line["event"] == event]

    def log_of(self, response):
        wanted = response.headers["x-request-id"]
        (line,) = eventually(lambda: [line for line in self.logs() if line["id"] == wanted])
        return line

    def workers(self):
        return self.http.get("/ui/api/status").json()["workers"]

    def worker(self):
        serving = eventually(lambda: [w for w in self.workers() if w["state"] == "serving"])
        return psutil.Process(serving[0]["pid"])

    def children(self):
        return list(filter(is_alive, psutil.Process(self.process.pid).children(recursive=True)))

    def files_holding(self, *canaries):
        found = []
        for path in self.folder.rglob("*"):
            with suppress(OSError):
                if path.is_file() and any(
                    canary.encode() in path.read_bytes() for canary in canaries
                ):
                    found.append(path)
        return found

    def _is_ready(self):
        state = self.http.get("/ready").json()
        assert state.get("reason") in (None, "starting"), f"{state}\n{self.output[-1500:]}"
        return state["ready"]


class ForkedBridge(Bridge):
    """A bridge that skips the imports, unless the test changes how Python is started."""

    def _launch(self, arguments, **options):
        has_python_settings = any(name.startswith("PYTHON") for name in self.environment)
        if forked.IS_AVAILABLE and self.program == PROGRAM and not has_python_settings:
            return forked.Forked(arguments, **options)
        return super()._launch(arguments, **options)


def head(line, *headers, version="1.1", token=TOKEN):
    fixed = ["Host: 127.0.0.1", "Connection: close"]
    fixed += [f"Authorization: Bearer {token}"] if token else []
    return "\r\n".join([f"{line} HTTP/{version}", *fixed, *headers, "", ""]).encode("latin-1")
