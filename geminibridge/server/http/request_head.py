"""What is known of a request before its body: enough for every guard."""

import re
from typing import Any

_KEYED_PATH = re.compile(r"/k/(?P<key>[^/]*)(?P<rest>.*)", re.DOTALL)
_PRODUCT = re.compile(r"[A-Za-z][\w.-]{0,23}(?=[/ ]|\Z)", re.ASCII)


class RequestHead:
    """All of it is the caller's text, so none of it may reach a log unchecked."""

    def __init__(self, scope: Any) -> None:
        self.method: str = scope.get("method", "GET")
        self.peer: str = (scope.get("client") or [""])[0]
        self.local_address: str = (scope.get("server") or [""])[0]
        self.scheme: str = scope["scheme"]
        self.connection_state: dict[str, Any] = scope.get("state", {})
        self._headers: dict[bytes, bytes] = {}
        for name, value in scope["headers"]:
            # A repeated header is joined, so that neither copy passes a check alone.
            earlier = [self._headers[name]] if name in self._headers else []
            self._headers[name] = b", ".join([*earlier, value.strip()])

        path = re.sub("/+", "/", scope["path"])  # a base URL's trailing slash can double
        keyed = _KEYED_PATH.fullmatch(path)
        self.url_key = keyed["key"] if keyed else None
        self.path = (keyed["rest"] if keyed else path).rstrip("/") or "/"

    def header(self, name: bytes) -> bytes | None:
        return self._headers.get(name)

    def header_text(self, name: bytes) -> str | None:
        value = self._headers.get(name)
        return None if value is None else value.decode(errors="replace")

    @property
    def user_agent(self) -> str:
        """Only its first word, which is safe to log."""
        product = _PRODUCT.match(self.header_text(b"user-agent") or "")
        return product[0] if product else "unknown"
