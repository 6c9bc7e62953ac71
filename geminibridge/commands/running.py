"""`geminibridge status` and `geminibridge ui`, which talk to a running bridge."""

import ssl
import webbrowser
from datetime import timedelta

import httpx

from geminibridge.config.settings import Settings
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError


def _client(settings: Settings) -> httpx.Client:
    trust = ssl.create_default_context(cafile=settings.tls_cert_file)
    if settings.tls_cert_file:  # exactly the bridge's own certificate, whatever name it is for
        trust.check_hostname = False
        trust.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return httpx.Client(base_url=settings.url, verify=trust, trust_env=False, timeout=5)


def bridge_is_running(settings: Settings) -> bool:
    try:
        with _client(settings) as client:
            return str(client.get("/health").json()["service"]).startswith("GeminiBridge")
    except (httpx.HTTPError, OSError, ValueError, LookupError, TypeError):
        return False


def _ask(setup: Setup, method: str, path: str) -> Json:
    url = setup.settings.url
    if not bridge_is_running(setup.settings):  # and so the token never goes to an Ollama
        raise SetupError(f"No bridge answers at {url}. Start one, or name its port with --port.")
    try:
        with _client(setup.settings) as client:
            headers = {"authorization": f"Bearer {setup.state.token.ensure()}"}
            response = client.request(method, path, headers=headers)
    except httpx.HTTPError:
        raise SetupError(f"The bridge at {url} stopped answering. Try again.") from None
    if not response.is_success:
        raise SetupError(
            f"The bridge at {url} answered {response.status_code}. Run this in the folder where "
            "it was started, so that both read the same BEARER_TOKEN."
        )
    return dict(response.json())


def show_status(setup: Setup) -> int:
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
    return 0 if status["ready"] else 1


def open_page(setup: Setup) -> None:
    link = f"{setup.settings.url}/ui#{_ask(setup, 'POST', '/ui/api/ticket')['ticket']}"
    print(f"This link signs in once, within a minute:\n{link}", flush=True)
    webbrowser.open(link)
