"""`geminibridge status` and `geminibridge ui`, which talk to a running bridge."""

import http.client
import json
import ssl
import time
import webbrowser
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from geminibridge.commands.tables import printable
from geminibridge.config.settings import Settings
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.core.ledger import dollars

_NO_ANSWER = (http.client.HTTPException, OSError, ValueError)


def _request(settings: Settings, method: str, path: str, token: str = "") -> tuple[int, Any]:
    place = urlsplit(settings.url).netloc
    connection = http.client.HTTPConnection(place, timeout=5)
    if settings.tls_cert_file:  # exactly the bridge's own certificate, whatever name it is for
        trust = ssl.create_default_context(cafile=settings.tls_cert_file)
        trust.check_hostname = False
        trust.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        connection = http.client.HTTPSConnection(place, timeout=5, context=trust)
    with closing(connection):
        connection.request(method, path, headers={"x-api-key": token} if token else {})
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def bridge_is_running(settings: Settings) -> bool:
    try:
        return str(_request(settings, "GET", "/health")[1]["service"]).startswith("GeminiBridge")
    except (*_NO_ANSWER, LookupError, TypeError):
        return False


def _ask(setup: Setup, method: str, path: str) -> Json:
    url = setup.settings.url
    if not bridge_is_running(setup.settings):  # and so the token never goes to an Ollama
        raise SetupError(f"No bridge answers at {url}. Start one, or name its port with --port.")
    try:
        status, document = _request(setup.settings, method, path, setup.state.token.ensure())
    except _NO_ANSWER:
        raise SetupError(f"The bridge at {url} stopped answering. Try again.") from None
    if status != 200:
        raise SetupError(
            f"The bridge at {url} answered {status}. Run this in the folder where "
            "it was started, so that both read the same BEARER_TOKEN."
        )
    return dict(document)


def show_status(setup: Setup, *, with_requests: bool) -> int:
    status = _ask(setup, "GET", "/ui/api/status")
    queue = status["queue"]
    lines = {
        "Bridge": f"{status['version']} at {setup.settings.url}, "
        f"up {timedelta(seconds=status['uptime_seconds'])}{' (demo)' if status['demo'] else ''}",
        "Ready": "yes" if status["ready"] else f"no. {status['message']}",
        "Queue": f"{queue['active_requests']} of {queue['max_concurrent']} slots busy, "
        f"{queue['queued_requests']} waiting, {queue['total_processed']} done, "
        f"average wait {queue['average_wait_time_ms']} ms",
        "Models": ", ".join(status["models"]),
    }
    for name, text in lines.items():
        print(f"{name:<8}{text}")
    for worker in status["workers"]:
        print(
            f"{'Worker':<8}{worker['provider']}, process {worker['pid']}, {worker['state']}, "
            f"{worker['served']} served, {worker['memory_bytes'] // 2**20} MB"
        )
    for key in status.get("keys", []):
        until = f" until {key['until']}" if key["until"] else ""
        print(f"{'Key':<8}{key['key']}, {key['model']}: {key['state']}{until}")
    waits = Counter(each["message"] for each in status["recent"] if each["status"] == "waiting")
    for message, count in waits.items():
        print(f"{'Queue':<8}{message} Requests: {count}")
    for cap in status.get("budgets", []):
        print(
            f"{'Cap':<8}{cap['name']}: {dollars(cap['spent'])} of {dollars(cap['cap'])}, "
            f"until {cap['resets']}"
        )
    for warning in status.get("warnings", []):
        print(f"{'Warning':<8}{warning}")
    for request in reversed(status["recent"] if with_requests else []):
        print("", *map(printable, _lines_about(request)), sep="\n")
    return 0 if status["ready"] else 1


def _lines_about(request: Json) -> Iterator[str]:
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(request["time"]))
    names = ("http_status", "status", "client", "alias", "route", "request_id")
    yield "  ".join([when, *(str(request[name]) for name in names if request.get(name))])
    if request.get("message"):
        yield f"  {request['message']}"
    if request.get("dropped_messages"):
        yield f"  The history window left out {request['dropped_messages']} messages."
    for number, attempt in enumerate(request.get("attempts", []), start=1):
        key = f" with {attempt['key_label']}" if attempt["key_label"] else ""
        outcome = attempt.get("cause") or attempt["status"]
        yield f"  {number}. {attempt['provider']}/{attempt['model']}{key}: {outcome}"


def open_page(setup: Setup) -> None:
    link = f"{setup.settings.url}/ui#{_ask(setup, 'POST', '/ui/api/ticket')['ticket']}"
    print(f"This link signs in once, within a minute:\n{link}", flush=True)
    webbrowser.open(link)
