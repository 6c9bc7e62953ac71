"""Keeps web pages out: the Host check stops DNS rebinding, and the Origin check stops the rest."""

import re

from quart import request

from geminibridge.core.errors import HostNotAllowed, OriginNotAllowed
from geminibridge.server.summary import header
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
_EXPOSED = (
    "Retry-After, X-Request-Id, X-RateLimit-Limit, X-RateLimit-Remaining, X-GeminiBridge-Model, "
    "X-GeminiBridge-Fallback, "
    "X-GeminiBridge-Provider, X-GeminiBridge-Dropped-Messages, X-Should-Retry, "
    "X-Goog-Upload-URL, X-Goog-Upload-Status, X-Goog-Upload-Size-Received"
)


def _bare(host: str) -> str | None:
    parsed = _HOST.fullmatch(host.lower())
    return (parsed["v6"] or parsed["name"]).removesuffix(".") if parsed else None


class BrowserGuard:
    def __init__(self, settings: Settings) -> None:
        self._hosts = (
            _LOOPBACK_NAMES
            | _CONTAINER_NAMES
            | {_bare(host) or host for host in settings.allowed_hosts}
        )
        self._origins = set(settings.allowed_origins)

    def check(self, *, is_open: bool) -> dict[str, str]:
        """Returns the CORS headers for the reply."""
        host = header("Host")
        called, *_ = request.server or [""]
        if not host and is_open:
            pass  # a health monitor on HTTP/1.0; a browser always sends one
        elif _bare(host or "") not in self._hosts | {called.removeprefix("::ffff:")}:
            raise HostNotAllowed
        origin = header("Origin")
        if origin is None:
            return {}
        if not self._allows(origin.lower(), own=f"{request.scheme}://{host}".lower()):
            raise OriginNotAllowed
        return {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED}

    def _allows(self, origin: str, own: str) -> bool:
        scheme, _, place = origin.partition("://")
        return bool(
            origin == own
            or origin in self._origins
            or _BUILT_IN_ORIGINS.fullmatch(origin)
            or (f"{scheme}://*" in self._origins and re.fullmatch(r"[\w.-]+", place, re.ASCII))
        )


def preflight_headers() -> dict[str, str] | None:
    """Returns the answer to a CORS preflight, which carries no token, or None for any other."""
    if not (
        request.method == "OPTIONS" and header("Origin") and header("Access-Control-Request-Method")
    ):
        return None
    wanted = header("Access-Control-Request-Headers") or ""
    return {
        "Access-Control-Allow-Methods": "GET, HEAD, POST, PATCH, DELETE",
        "Access-Control-Allow-Headers": wanted if _HEADER_NAMES.fullmatch(wanted) else "",
        "Access-Control-Allow-Private-Network": "true",
        "Access-Control-Max-Age": "600",
    }
