"""Who may call, and how often."""

import hashlib
import hmac
import ipaddress
import secrets
import time
from collections import deque
from collections.abc import Callable

from geminibridge.config.client_tokens import Client
from geminibridge.config.settings import Settings
from geminibridge.config.state import State
from geminibridge.core.errors import Denied, InvalidToken, MalformedAuth, MissingAuth, RateLimited
from geminibridge.core.records import Caller, Caps
from geminibridge.dialects.shared.endpoints import Access
from geminibridge.server.guards.limiter import SlidingWindow
from geminibridge.server.http.request_head import RequestHead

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


class AuthGuard:
    def __init__(self, settings: Settings, state: State) -> None:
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
        head: RequestHead,
        access: Access,
        reply_headers: dict[str, str],
        on_client: Callable[[Client], None] = lambda _: None,
    ) -> None:
        """`on_client` hears whose token it is, even if the rate limit then refuses the request."""
        if access == "open" and head.url_key is None:
            return
        try:
            if client := self._authenticate(head, access):
                on_client(client)
        except Denied:
            self._spend(head, "failed", reply_headers)
            raise
        if access != "open":
            self._spend(head, access if access in self._buckets else "owner", reply_headers)

    def _authenticate(self, head: RequestHead, access: Access) -> Client | None:
        header, api_key = head.header(b"authorization"), head.header(b"x-api-key")
        words = (header or b"").split()
        bearer = words[1] if len(words) == 2 and words[0].lower() == b"bearer" else None
        token = self._state.token.current()
        # A URL gets saved and shown, so no secret in one counts from another machine.
        in_url = (
            head.url_key.encode(errors="replace")
            if head.url_key and _is_loopback(head.peer)
            else b""
        )
        if access not in ("owner", "ticket"):
            for presented in filter(None, (bearer, api_key, in_url)):
                if client := self._state.clients.holder_of(presented):
                    return client
        if access == "ticket":
            if bearer and self.tickets.redeem(bearer):
                return None
        elif any(matches(presented, token) for presented in (bearer, api_key) if presented):
            return None
        elif head.url_key is not None and access != "owner":
            if matches(in_url, self._state.url_key.current()):
                return None
            raise InvalidToken("Invalid URL key")
        if bearer or api_key:
            raise InvalidToken
        if header:
            raise MalformedAuth
        raise MissingAuth

    def _spend(self, head: RequestHead, bucket: str, reply_headers: dict[str, str]) -> None:
        allowance = self._buckets[bucket].spend(head.peer)
        reply_headers["X-RateLimit-Limit"] = str(allowance.limit)
        reply_headers["X-RateLimit-Remaining"] = str(allowance.remaining)
        if allowance.retry_after is not None:
            raise RateLimited(retry_after=allowance.retry_after)


def caller_for(client: Client | None, request_id: str, dialect: str, user_agent: str) -> Caller:
    if client is None:
        return Caller(request_id, dialect, user_agent)
    caps = Caps(client.daily_usd, client.monthly_usd)
    return Caller(request_id, dialect, client.name, client.id, caps, client.whole_history)


def _is_loopback(peer: str) -> bool:
    return bool(peer) and ipaddress.ip_address(peer.removeprefix("::ffff:")).is_loopback
