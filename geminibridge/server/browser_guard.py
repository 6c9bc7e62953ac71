"""Keeps other web pages out: the checks of the Host and the Origin, and CORS."""

import re

from quart import request

from geminibridge.core.errors import HostNotAllowed, OriginNotAllowed
from geminibridge.server.headers import header
from geminibridge.settings import Settings

_LOOPBACK_NAMES = {"localhost", "127.0.0.1", "::1"}
# What containers and virtual machines call this machine. No public name ends in .internal.
_CONTAINER_NAMES = {"gateway.docker.internal"} | {
    f"host.{engine}.internal"
    for engine in ("docker", "containers", "lima", "orb", "minikube", "k3d", "rancher-desktop")
}
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::\d{1,5})?")
_BUILT_IN_ORIGINS = re.compile(
    r"https?://(localhost|127\.0\.0\.1|\[::1\]|tauri\.localhost)(:\d{1,5})?"
    r"|(app|tauri|vscode-webview|vscode-file)://[!-~]*|file://"
)
_HEADER_NAMES = re.compile(r"[\w ,.-]*", re.ASCII)
_EXPOSED_HEADERS = (
    "Retry-After, X-GeminiBridge-Reset, "
    "X-Request-Id, X-RateLimit-Limit, X-RateLimit-Remaining, X-GeminiBridge-Model, "
    "X-GeminiBridge-Fallback, "
    "X-GeminiBridge-Provider, X-GeminiBridge-Dropped-Messages, X-Should-Retry, "
    "X-Goog-Upload-URL, X-Goog-Upload-Status, X-Goog-Upload-Size-Received"
)


def _host_name(host: str) -> str | None:
    """Returns a Host header without its port, brackets and final dot, or None if it is invalid."""
    parsed = _HOST.fullmatch(host.lower())
    if parsed is None:
        return None
    return (parsed["v6"] or parsed["name"]).removesuffix(".")


class BrowserGuard:
    """Checks the Host, which stops DNS rebinding, and the Origin, which keeps other pages out."""

    def __init__(self, settings: Settings) -> None:
        configured_hosts = {_host_name(host) or host for host in settings.allowed_hosts}
        self._hosts = _LOOPBACK_NAMES | _CONTAINER_NAMES | configured_hosts
        self._origins = set(settings.allowed_origins)

    def check(self, *, is_open: bool) -> dict[str, str]:
        """Raises unless the current request's Host and Origin pass. Returns the CORS headers."""
        host = header("Host")
        # A health monitor on HTTP/1.0 sends no Host. A browser always sends one.
        is_health_check = is_open and not host
        if not is_health_check and not self._allows_host(host or ""):
            raise HostNotAllowed
        origin = header("Origin")
        if origin is None:
            return {}
        same_origin = f"{request.scheme}://{host}"
        if origin.lower() != same_origin.lower() and not self._allows_origin(origin.lower()):
            raise OriginNotAllowed
        return {
            "Access-Control-Allow-Origin": origin,
            "Access-Control-Expose-Headers": _EXPOSED_HEADERS,
        }

    def _allows_host(self, host: str) -> bool:
        """Allows the known names, and the address on which the connection arrived."""
        local_address = request.server[0] if request.server else ""
        name = _host_name(host)
        return name in self._hosts or name == local_address.removeprefix("::ffff:")

    def _allows_origin(self, origin: str) -> bool:
        if origin in self._origins or _BUILT_IN_ORIGINS.fullmatch(origin):
            return True
        scheme, _, host = origin.partition("://")
        has_wildcard = f"{scheme}://*" in self._origins
        return has_wildcard and re.fullmatch(r"[\w.-]+", host, re.ASCII) is not None


def preflight_headers() -> dict[str, str] | None:
    """Returns the answer to a CORS preflight, which carries no token, or None for any other."""
    is_preflight = (
        request.method == "OPTIONS" and header("Origin") and header("Access-Control-Request-Method")
    )
    if not is_preflight:
        return None
    requested = header("Access-Control-Request-Headers") or ""
    return {
        "Access-Control-Allow-Methods": "GET, HEAD, POST, PATCH, DELETE",
        "Access-Control-Allow-Headers": requested if _HEADER_NAMES.fullmatch(requested) else "",
        "Access-Control-Allow-Private-Network": "true",
        "Access-Control-Max-Age": "600",
    }
