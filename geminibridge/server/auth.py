"""Who may call, and how often."""

import hashlib
import hmac
import ipaddress
import secrets
import time
from collections import deque

from geminibridge.config.settings import Settings
from geminibridge.config.state import State
from geminibridge.core.errors import Denied, RateLimited
from geminibridge.dialects.base import Access
from geminibridge.server.limiter import SlidingWindow
from geminibridge.server.visit import Visit

_TICKET_SECONDS = 60


def matches(presented: bytes, secret: str | None) -> bool:
    """Digests have one length, so the time taken does not even tell the secret's."""
    same = hmac.compare_digest(
        hashlib.sha256(presented).digest(), hashlib.sha256((secret or "").encode()).digest()
    )
    return same and bool(secret)


class Tickets:
    """Good once, for a minute. A browser's command line and history may show one; not the token."""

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


class Gate:
    def __init__(self, settings: Settings, state: State) -> None:
        limit, seconds = settings.rate_limit_max_requests, settings.rate_limit_window_seconds
        self._state = state
        self.tickets = Tickets()
        self._buckets = {
            "full": SlidingWindow(limit, seconds),
            "light": SlidingWindow(10 * limit, seconds),
            "failed": SlidingWindow(limit, seconds),  # apart, so a guesser locks nobody out
        }

    def admit(self, visit: Visit, access: Access) -> None:
        if access == "open" and visit.url_key is None:
            return
        try:
            self._authenticate(visit, access)
        except Denied:
            self._spend(visit, "failed")
            raise
        if access != "open":
            self._spend(visit, "full" if access == "full" else "light")

    def _authenticate(self, visit: Visit, access: Access) -> None:
        header, api_key = visit.header(b"authorization"), visit.header(b"x-api-key")
        words = (header or b"").split()
        bearer = words[1] if len(words) == 2 and words[0].lower() == b"bearer" else None
        token = self._state.token.current()
        if access == "ticket":
            if bearer and self.tickets.redeem(bearer):
                return
        elif any(matches(presented, token) for presented in (bearer, api_key) if presented):
            return
        elif visit.url_key is not None and access != "owner":
            key = self._state.url_key.current()
            if matches(visit.url_key.encode(errors="replace"), key) and _is_loopback(visit.peer):
                return
            raise Denied("Invalid URL key", code="invalid_token")
        if bearer or api_key:
            raise Denied("Invalid bearer token", code="invalid_token")
        if header:
            raise Denied("Invalid authorization header format", code="invalid_auth_header")
        raise Denied("Missing authorization header", code="missing_auth_header")

    def _spend(self, visit: Visit, bucket: str) -> None:
        allowance = self._buckets[bucket].spend(visit.peer)
        visit.reply_headers["X-RateLimit-Limit"] = str(allowance.limit)
        visit.reply_headers["X-RateLimit-Remaining"] = str(allowance.remaining)
        if allowance.retry_after is not None:
            raise RateLimited(
                "Rate limit exceeded. Please try again later.",
                passing=True,
                retry_after=allowance.retry_after,
            )


def _is_loopback(peer: str) -> bool:
    return bool(peer) and ipaddress.ip_address(peer.removeprefix("::ffff:")).is_loopback
