"""Who may call: the token, the URL key and sign-in tickets."""

import hmac
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from cachetools import TTLCache
from quart import request

from geminibridge.core.caller import Caller, Launch, SpendLimits
from geminibridge.core.errors import (
    Denied,
    InvalidToken,
    MalformedAuth,
    MissingAuth,
    RateLimited,
    TooManyDenials,
)
from geminibridge.core.secrets import digest
from geminibridge.dialects.shared.endpoints import Access
from geminibridge.server.headers import header
from geminibridge.server.rate_limit import BUCKET_SIZES, RateLimiter
from geminibridge.settings import is_this_machine
from geminibridge.state.client import Client
from geminibridge.state.folder import State

_TICKET_SECONDS = 60
_MONITOR_ONLY = "A monitor's token reads only /metrics. Use one from `geminibridge client add`."


def matches(presented: bytes, secret: str | None) -> bool:
    """Compares a secret in constant time. Nothing matches one that is not set."""
    is_equal = hmac.compare_digest(digest(presented), digest(secret or ""))
    return is_equal and bool(secret)


class Tickets:
    """Issues sign-in tickets, each good once and for a minute.

    A browser's command line and history may show a ticket, and must not show the token.
    """

    def __init__(self) -> None:
        self._issued: TTLCache[bytes, bool] = TTLCache(8, _TICKET_SECONDS)

    def issue(self) -> str:
        ticket = secrets.token_hex(24)
        self._issued[digest(ticket)] = True
        return ticket

    def redeem(self, presented: bytes) -> bool:
        """Uses a ticket up, and says whether it was good."""
        return self._issued.pop(digest(presented), False)


@dataclass(frozen=True, repr=False)
class Credentials:
    """The secrets that one request presented."""

    in_headers: list[bytes]  # with the one in a dialect's query parameter, if it counts
    in_url: bytes | None  # None without /k/; empty if it does not count
    has_authorization: bool


class AuthGuard:
    """Checks the token and the rate limit. Each dialect's `token_headers` work on every route."""

    def __init__(self, state: State, limiter: RateLimiter, token_headers: Sequence[str]) -> None:
        self._token_headers = token_headers
        self._state = state
        self._limiter = limiter
        self.tickets = Tickets()

    def credentials(self, url_key: str | None, parameter: str | None = None) -> Credentials:
        """Gathers the secrets that the current request presents.

        A URL gets saved and shown, so no secret in one counts from another machine.
        """
        authorization = header("Authorization")
        tokens = [_bearer_token(authorization), *(header(name) for name in self._token_headers)]
        in_headers = [token.encode() for token in tokens if token]

        in_query = request.args.get(parameter) if parameter else None
        if in_query and is_this_machine(_peer_address()):
            in_headers.append(in_query.encode(errors="replace"))

        if url_key is None:
            in_url = None
        elif is_this_machine(_peer_address()):
            in_url = url_key.encode(errors="replace")
        else:
            in_url = b""
        return Credentials(in_headers, in_url, has_authorization=bool(authorization))

    def admit(
        self,
        access: Access,
        presented: Credentials,
        response_headers: dict[str, str],
        on_client: Callable[[Client], None] = lambda _: None,
    ) -> None:
        """Raises unless the request has a good token and is within the rate limit.

        `on_client` is told whose token it is, even if the rate limit then refuses the request.
        """
        if access == "open" and presented.in_url is None:
            return
        try:
            client = self.authenticate(access, presented)
        except Denied:
            self.spend("failed", response_headers)
            raise
        if client:
            on_client(client)
        if access != "open":
            bucket = access if access in BUCKET_SIZES else "owner"
            self.spend(bucket, response_headers, client)

    def authenticate(self, access: Access, presented: Credentials) -> Client | None:
        """Returns the client whose token it is, or None for the owner, or else raises."""
        if access == "ticket":
            if any(self.tickets.redeem(secret) for secret in presented.in_headers):
                return None
            raise _denial(presented)
        if access == "owner":
            if self._has_owner_token(presented) or self._has_process_secret(presented):
                return None
            raise _denial(presented)

        has_monitor_token = False
        for client in self._token_holders(presented):
            # A monitor's token opens the monitor's route alone, and no other client's opens that.
            if client.is_monitor == (access == "monitor"):
                return client
            if client.is_monitor:
                has_monitor_token = True
        if self._has_owner_token(presented):
            return None
        url_key = None if access == "monitor" else presented.in_url
        if url_key is not None and matches(url_key, self._state.url_key.current()):
            return None

        if has_monitor_token:
            raise InvalidToken(_MONITOR_ONLY)
        if url_key is not None:
            raise InvalidToken("Invalid URL key")
        raise _denial(presented)

    def _token_holders(self, presented: Credentials) -> Iterator[Client]:
        """Yields the clients whose tokens the request presents."""
        for secret in (*presented.in_headers, presented.in_url):
            client = self._state.clients.holder_of(secret) if secret else None
            if client:
                yield client

    def _has_owner_token(self, presented: Credentials) -> bool:
        return any(matches(secret, self._state.token.current()) for secret in presented.in_headers)

    def _has_process_secret(self, presented: Credentials) -> bool:
        """Says whether it has the secret that commands read from this running bridge's record."""
        process_secret = self._state.bridges.process_secret
        return any(matches(secret, process_secret) for secret in presented.in_headers)

    def renewable(self, caller: Caller, presented: Credentials) -> Caller:
        """Returns the caller with the means to check its token, and read its caps, again."""

        def reauthenticate() -> Caller:
            client = self.authenticate("full", presented)
            if client is None and not caller.client_id:  # the owner, as before
                return renewable_caller
            if client is None or client.id != caller.client_id:
                raise InvalidToken
            spend_limits = SpendLimits(client.daily_usd, client.monthly_usd)
            return replace(renewable_caller, spend_limits=spend_limits)

        renewable_caller = replace(caller, reauthenticate=reauthenticate)
        return renewable_caller

    def spend(
        self, bucket: str, response_headers: dict[str, str], client: Client | None = None
    ) -> None:
        """Counts the current request against the rate limit, and raises if it is over."""
        # Every local tool has the same address, so each client gets a window of its own.
        client_id = client.id if client else ""
        allowance = self._limiter.spend(bucket, f"{_peer_address()} {client_id}")
        response_headers["X-RateLimit-Limit"] = str(allowance.limit)
        response_headers["X-RateLimit-Remaining"] = str(allowance.remaining)
        if allowance.retry_after is not None:
            refusal = TooManyDenials if bucket == "failed" else RateLimited
            raise refusal(retry_after=allowance.retry_after)


def _bearer_token(authorization: str | None) -> str | None:
    words = (authorization or "").split()
    if len(words) == 2 and words[0].lower() == "bearer":
        return words[1]
    return None


def _denial(presented: Credentials) -> Denied:
    """Returns the error for a request whose headers hold no good token."""
    if presented.in_headers:
        return InvalidToken()
    if presented.has_authorization:
        return MalformedAuth()
    return MissingAuth()


def caller_for(client: Client | None, request_id: str, dialect: str, user_agent: str) -> Caller:
    """Describes a request's sender to the engine. With no `client`, it is the owner."""
    if client is None:
        return Caller(request_id, dialect, user_agent)
    launch = None
    secret = client.presented
    if secret and secret.lasts_for:
        launch_limits = SpendLimits(secret.daily_budget_usd, secret.monthly_budget_usd)
        launch = Launch(
            secret.id,
            secret.max_usd,
            launch_limits,
            secret.lasts_for.pid,
            started=secret.made or 0,
            folder=secret.folder or "",
        )
    return Caller(
        request_id,
        dialect,
        client.name,
        client.id,
        SpendLimits(client.daily_usd, client.monthly_usd),
        client.whole_history,
        client.model,
        launch=launch,
        masks_secrets=client.mask_secrets,
        tier="flex" if client.tier == "flex" else None,
    )


def _peer_address() -> str:
    """Returns the address at the socket's far end, which no header can change."""
    peer = request.scope.get("client")
    return peer[0] if peer else ""
