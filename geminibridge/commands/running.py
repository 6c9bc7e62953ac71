"""Finds the running bridge, and asks it as its owner."""

import http.client
import json
import ssl
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from geminibridge import __version__
from geminibridge.commands.tables import printable
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.core.own_code import RESTART_ADVICE

NO_ANSWER = (http.client.HTTPException, OSError, ValueError)


class Address(NamedTuple):
    url: str
    tls_cert_file: Path | None


def find_bridge(setup: Setup) -> Address | None:
    """Returns where a bridge answers. It sends no secret, since an Ollama may have the port."""
    if bridge := setup.running_bridge:
        addresses = [Address(bridge.url, bridge.tls_cert_file)]
    else:  # an older release keeps no record
        urls = dict.fromkeys((setup.bridge_url, setup.settings.url))
        addresses = [Address(url, setup.settings.tls_cert_file) for url in urls]
    return next(filter(_is_bridge, addresses), None)


def bridge_is_running(setup: Setup) -> bool:
    return find_bridge(setup) is not None


def require_bridge(setup: Setup) -> Address:
    if address := find_bridge(setup):
        return address
    raise SetupError(
        f"No bridge answers at {setup.bridge_url}. Start one, or name its port with --port."
    )


def ask(setup: Setup, method: str, path: str, body: Json | None = None) -> Json:
    """Sends the running bridge a request with the owner's token, and returns its answer."""
    address = require_bridge(setup)
    record, state = setup.running_bridge, setup.state
    # A project's own BEARER_TOKEN is not the token of a bridge that was started elsewhere.
    token = state.generated_token if record and record.has_generated_token else state.token
    try:
        status, document = request(address, method, path, token.ensure(), body)
    except NO_ANSWER:
        raise SetupError(f"The bridge at {address.url} stopped answering. Try again.") from None
    if status in (401, 429):  # after many wrong tokens, the next one gets a 429
        raise SetupError(
            f"The bridge at {address.url} answered {status}. Run this in the folder where "
            "it was started, so that both read the same BEARER_TOKEN."
        )
    if status != 200:
        raise SetupError(printable(document["error"]["message"]))
    return dict(document)


def warnings_in(status: Json) -> list[str]:
    """Returns a status document's warnings, and one more if its bridge is of another release."""
    warnings = list(status.get("warnings", []))
    if status["version"] != __version__ and RESTART_ADVICE not in warnings:
        warnings.append(
            f"The running bridge is release {status['version']}, and this command is "
            f"{__version__}. Restart the bridge; for a service, run `geminibridge service install`."
        )
    return warnings


def _is_bridge(address: Address) -> bool:
    try:
        return str(request(address, "GET", "/health")[1]["service"]).startswith("GeminiBridge")
    except (*NO_ANSWER, LookupError, TypeError):
        return False


def request(
    address: Address, method: str, path: str, token: str = "", body: Json | None = None
) -> tuple[int, Any]:
    place = urlsplit(address.url).netloc
    connection = http.client.HTTPConnection(place, timeout=5)
    if address.tls_cert_file:  # exactly the bridge's own certificate, whatever name it is for
        trust = ssl.create_default_context(cafile=address.tls_cert_file)
        trust.check_hostname = False
        trust.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        connection = http.client.HTTPSConnection(place, timeout=5, context=trust)
    with closing(connection):
        headers = {"x-api-key": token} if token else {}
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read())
