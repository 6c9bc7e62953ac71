"""How a command calls the running bridge.

A bridge counts only by its record in the state folder, which says that a live process of this
user holds that port. So no secret goes to whatever else listens there.
"""

import http.client
import json
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from geminibridge.commands.output import printable
from geminibridge.config.setup import Setup
from geminibridge.core.conversation import Json
from geminibridge.core.errors import SetupError
from geminibridge.state.running_bridges import RunningBridge

NO_ANSWER_ERRORS = (http.client.HTTPException, OSError, ValueError)
HOW_TO_START = "Start one with `geminibridge`, or for good with `geminibridge service install`."
_TIMEOUT_SECONDS = 5


class BridgeReply(NamedTuple):
    status: int
    body: Any  # parsed from JSON


def require_bridge(setup: Setup) -> RunningBridge:
    if bridge := setup.running_bridge:
        return bridge
    raise SetupError(f"No bridge of yours runs at {setup.bridge_url}. {HOW_TO_START}")


def call_as_owner(bridge: RunningBridge, method: str, path: str, body: Json | None = None) -> Json:
    """Sends a request to one of the owner's routes, and returns the answer."""
    bridge.require_same_release()
    try:
        reply = send_request(bridge, method, path, bridge.secret, body)
    except NO_ANSWER_ERRORS:
        raise SetupError(f"The bridge at {bridge.url} does not answer. Try again.") from None
    if reply.status != 200:
        raise SetupError(printable(reply.body["error"]["message"]))
    return dict(reply.body)


def send_request(
    bridge: RunningBridge, method: str, path: str, token: str, body: Json | None = None
) -> BridgeReply:
    """Sends one request. It raises one of `NO_ANSWER_ERRORS` unless JSON comes back."""
    with open_request(bridge, method, path, token, body, timeout=_TIMEOUT_SECONDS) as response:
        return BridgeReply(response.status, json.loads(response.read()))


@contextmanager
def open_request(
    bridge: RunningBridge,
    method: str,
    path: str,
    token: str,
    body: Json | None,
    *,
    timeout: float | None,
) -> Iterator[http.client.HTTPResponse]:
    """Sends one request, and gives the response with its body unread."""
    with closing(_connect(bridge, timeout)) as connection:
        payload = (
            None if body is None else json.dumps(body, ensure_ascii=False).encode(errors="replace")
        )
        with suppress(BrokenPipeError, ConnectionResetError):  # a refusal may come before the end
            connection.request(method, path, payload, {"x-api-key": token})
        yield connection.getresponse()


def _connect(bridge: RunningBridge, timeout: float | None) -> http.client.HTTPConnection:
    address = urlsplit(bridge.url).netloc
    if not bridge.tls_cert_file:
        return http.client.HTTPConnection(address, timeout=timeout)
    # It trusts exactly the bridge's own certificate, whatever name that is for.
    context = ssl.create_default_context(cafile=bridge.tls_cert_file)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return http.client.HTTPSConnection(address, timeout=timeout, context=context)
