"""Who may call, and how often."""

import hashlib
import hmac
import ipaddress
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence

from quart import request

from geminibridge.config.client_tokens import Client
from geminibridge.config.settings import Settings
from geminibridge.config.state import State
from geminibridge.core.errors import Denied, InvalidToken, MalformedAuth, MissingAuth, RateLimited
from geminibridge.core.records import Caller, Caps
from geminibridge.dialects.shared.endpoints import Access
from geminibridge.server.guards.limiter import SlidingWindow
from geminibridge.server.http.request import header

_TICKET_SECONDS = 60


def matches(presented: bytes, secret: str | None) -> bool:
    """Compares a secret in constant time.

    Digests have one length, so the time taken does not even tell the secret's.
    """
    same = hmac.compare_digest(
        hashlib.sha256(presented).digest(), hashlib.sha256((secret or "").encode()).digest()
    )
    return same and bool(secret)


class Tickets:
    """Issues sign-in tickets, each good once and for a minute.

    A browser's command line and history may show a ticket, and must not show the token.
    """

    def __init__(self) -> None:
        self._issued: deque[tuple[str, float]] = deque(maxlen=8)

    def issue(self) -> str:
        self._issued.append((secrets.token_hex(24), time.monotonic() + _TICKET_SECONDS))
        return self._issued[-1][0]

    def redeem(self, presented: bytes) -> bool:
        for ticket, expiry in self._issued:
            if matches(presented, ticket):
                self._issued.remove((ticket, expiry))
                return time.monotonic() < expiry
        return False


class AuthGuard:
    """Checks the token and the rate limit. Each dialect's `token_headers` work on every route."""

    def __init__(self, settings: Settings, state: State, token_headers: Sequence[str]) -> None:
        self._token_headers = token_headers
        limit, seconds = settings.rate_limit_max_requests, settings.rate_limit_window_seconds
        self._state = state
        self.tickets = Tickets()
        self._buckets = {
            "full": SlidingWindow(limit, seconds),
            "bulk": SlidingWindow(50 * limit, seconds),
            "light": SlidingWindow(10 * limit, seconds),
            # Apart, and never small: an open status page must cost the clients nothing.
            "owner": SlidingWindow(max(10 * limit, round(10 * seconds)), seconds),
            "failed": SlidingWindow(limit, seconds),  # apart, so a guesser locks nobody out
        }

    def admit(
        self,
        access: Access,
        url_key: str | None,
        response_headers: dict[str, str],
        on_client: Callable[[Client], None] = lambda _: None,
    ) -> None:
        """Raises unless the request may go on. `on_client` hears whose token it is either way."""
        if access == "open" and url_key is None:
            return
        try:
            if client := self._authenticate(access, url_key):
                on_client(client)
        except Denied:
            self._spend("failed", response_headers)
            raise
        if access != "open":
            self._spend(access if access in self._buckets else "owner", response_headers)

    def _authenticate(self, access: Access, url_key: str | None) -> Client | None:
        authorization = header("Authorization")
        words = (authorization or "").split()
        bearer = words[1] if len(words) == 2 and words[0].lower() == "bearer" else None
        in_headers = [each.encode() for each in (bearer, *map(header, self._token_headers)) if each]
        # A URL gets saved and shown, so no secret in one counts from another machine.
        in_url = url_key.encode(errors="replace") if url_key and _is_loopback(_peer()) else b""
        if access not in ("owner", "ticket"):
            for presented in filter(None, (*in_headers, in_url)):
                if client := self._state.clients.holder_of(presented):
                    return client
        if access == "ticket":
            if bearer and self.tickets.redeem(bearer.encode()):
                return None
        elif any(matches(presented, self._state.token.current()) for presented in in_headers):
            return None
        elif url_key is not None and access != "owner":
            if matches(in_url, self._state.url_key.current()):
                return None
            raise InvalidToken("Invalid URL key")
        if in_headers:
            raise InvalidToken
        raise MalformedAuth if authorization else MissingAuth

    def _spend(self, bucket: str, response_headers: dict[str, str]) -> None:
        allowance = self._buckets[bucket].spend(_peer())
        response_headers["X-RateLimit-Limit"] = str(allowance.limit)
        response_headers["X-RateLimit-Remaining"] = str(allowance.remaining)
        if allowance.retry_after is not None:
            raise RateLimited(retry_after=allowance.retry_after)


def caller_for(client: Client | None, request_id: str, dialect: str, user_agent: str) -> Caller:
    if client is None:
        return Caller(request_id, dialect, user_agent)
    caps = Caps(client.daily_usd, client.monthly_usd)
    return Caller(request_id, dialect, client.name, client.id, caps, client.whole_history)


def _peer() -> str:
    """Returns the socket's own far address, which no header can change."""
    client = request.scope.get("client")
    return client[0] if client else ""


def _is_loopback(peer: str) -> bool:
    return bool(peer) and ipaddress.ip_address(peer.removeprefix("::ffff:")).is_loopback
