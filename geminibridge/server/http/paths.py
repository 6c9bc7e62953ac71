"""Finds the path that a client meant, before Quart routes it.

A base URL may carry a secret, as /k/SECRET/, and may have too little or too much on its end.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from werkzeug.exceptions import HTTPException
from werkzeug.routing import Map, Rule

from geminibridge.dialects.shared.endpoints import Endpoint

_KEYED = re.compile(r"/k/(?P<key>[^/]*)(?P<rest>.*)", re.DOTALL)
# What people leave on the end of a base URL.
_SPARE = {"v1", "v1beta", "api", "openai", "anthropic", "ollama"}
_SPARE |= {"chat", "completions", "messages", "responses", "generate", "models"}
_MAX_SPARE = 6
_MODEL_ROUTES = ("full", "bulk", "light")


class PathCorrector:
    """Corrects paths that lead to the model routes. The owner's routes must be spelled exactly."""

    def __init__(self, endpoints: Iterable[Endpoint]) -> None:
        rules = [Rule(each.path, methods=[each.method], endpoint=each) for each in endpoints]
        self._routes = Map(rules).bind("")
        self._exact = {rule.rule for rule in rules}

    def is_exact(self, path: str) -> bool:
        return path in self._exact

    def correct(self, method: str, sent: str) -> tuple[str, str | None]:
        """Returns the path to route, and the secret that the path began with, if any."""
        path = re.sub("/+", "/", f"/{sent}")  # a base URL's trailing slash can double
        keyed = _KEYED.fullmatch(path)
        path = (keyed["rest"] if keyed else path).rstrip("/") or "/"
        return self._meant(method, path), keyed["key"] if keyed else None

    def _meant(self, method: str, path: str) -> str:
        for candidate in () if path in self._exact else _candidates(path):
            with suppress(HTTPException):
                endpoint, _ = self._routes.match(candidate, method)
                if candidate == path or endpoint.access in _MODEL_ROUTES:
                    return candidate
        return path


def _candidates(path: str) -> Iterator[str]:
    """Yields the paths that the client may have meant, the likeliest first."""
    for _ in range(_MAX_SPARE):
        yield from (path, f"/v1{path}", f"/api{path}")
        first, slash, rest = path[1:].partition("/")
        if first not in _SPARE or not slash:
            return
        path = f"/{rest}"
