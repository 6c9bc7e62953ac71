"""Finds the route for a path, also where the client's base URL has too little or too much."""

from collections.abc import Iterator

# What people leave on the end of a base URL.
_SPARE = {"v1", "v1beta", "api", "openai", "anthropic", "ollama"}
_SPARE |= {"chat", "completions", "messages", "responses", "generate", "models"}
_MAX_SPARE = 6


def readings_of(path: str) -> Iterator[str]:
    """Other paths that the client may have meant, the likeliest first."""
    for _ in range(_MAX_SPARE):
        yield from (path, f"/v1{path}", f"/api{path}")
        first, slash, rest = path[1:].partition("/")
        if first not in _SPARE or not slash:
            return
        path = f"/{rest}"
