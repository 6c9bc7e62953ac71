"""Finds the path that a client meant, before Quart routes it.

A base URL may carry a secret, as /k/SECRET/, and is often not quite the right one.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from werkzeug.exceptions import HTTPException
from werkzeug.routing import Map, Rule

from geminibridge.dialects.shared.endpoints import Endpoint

_KEYED = re.compile(r"/k/(?P<key>[^/]*)(?P<rest>.*)", re.DOTALL)
_MOST_SEGMENTS = 12  # in a route's own path, with a model's name
_MODEL_ROUTES = ("full", "bulk", "typing", "light")


class PathCorrector:
    """Matches a model route by the end of a path. Every other route must be spelled exactly."""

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
    yield path
    segments = path.rsplit("/", _MOST_SEGMENTS)[1:]
    for start in range(len(segments)):
        end = "/" + "/".join(segments[start:])
        yield from (end, f"/v1{end}", f"/api{end}")
