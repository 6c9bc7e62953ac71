"""Who sent a request, and the spending limits that they are under."""

from collections.abc import Callable
from dataclasses import dataclass, field

from geminibridge.core.conversation import Tier


@dataclass(frozen=True, slots=True)
class SpendLimits:
    """Spending caps in USD. None is no cap."""

    daily: float | None = None
    monthly: float | None = None


@dataclass(frozen=True, slots=True)
class Launch:
    """One run of a tool, and the caps that hold for it alone."""

    id: str
    max_usd: float | None = None  # for the whole run
    # From its shell or folder. Like the bridge's own, they count all spending.
    spend_limits: SpendLimits = SpendLimits()
    pid: int = 0  # of the `launch` command
    started: float = 0
    folder: str = ""  # in which it was started


@dataclass(frozen=True, slots=True)
class Caller:
    """Who sent a request."""

    request_id: str
    dialect: str
    client: str  # the client's name, or else the program in its User-Agent
    client_id: str | None = None  # None for the owner's own token and the URL key
    spend_limits: SpendLimits = SpendLimits()
    whole_history: bool | None = None  # None leaves it to `HistoryLimits`
    pinned_model: str | None = None  # that all its chat goes to
    reauthenticate: Callable[[], "Caller"] | None = field(default=None, repr=False, compare=False)
    launch: Launch | None = None
    masks_secrets: bool | None = None  # None leaves it to the owner's `Limits`
    tier: Tier | None = None  # of service, for all its generations
    is_probe: bool = False  # the bridge's own check of an upstream, which never waits or retries

    @property
    def identity(self) -> str:
        """Tells apart the clients, and the programs that share the owner's token."""
        return self.client_id or f"owner/{self.client}"

    def reauthenticated(self) -> "Caller":
        """Checks its token again. It returns the caller as it now stands, or raises Denied."""
        return self.reauthenticate() if self.reauthenticate else self
