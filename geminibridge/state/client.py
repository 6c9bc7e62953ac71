"""A client and its secrets, as they are stored."""

from secrets import token_hex

from pydantic import BaseModel, ConfigDict, Field

from geminibridge.core.jsontext import without_nulls
from geminibridge.settings import Dollars
from geminibridge.state.client_settings import ClientTier
from geminibridge.system.process_identity import ProcessIdentity


class ClientSecret(BaseModel):
    """What is kept of one secret."""

    id: str = Field(pattern=r"^[0-9a-f]{8}$")  # from the hash, so it may be shown
    hash: str = Field(repr=False)
    ends_in: str | None = None  # its last characters, by which the owner can tell it
    made: float | None = None  # None if version 1 of the file held it
    lasts_for: ProcessIdentity | None = None  # the launch that it ends with
    whole_history: bool | None = None  # outranks the client's
    tier: ClientTier | None = None  # so does this
    folder: str | None = None  # in which its launch was started
    # A launch's own caps: for the run, and those that its shell or folder sets on all spending.
    max_usd: Dollars | None = None
    daily_budget_usd: Dollars | None = None
    monthly_budget_usd: Dollars | None = None

    def is_live(self) -> bool:
        return self.lasts_for is None or self.lasts_for.is_running()


class Client(BaseModel):
    """One tool's settings and hashed secrets.

    A revoked client's `id` is never used again, so a new one of the same name inherits nothing.
    """

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    id: str = Field(default_factory=lambda: token_hex(8))
    name: str
    secrets: list[ClientSecret] = Field(default_factory=list, repr=False)
    daily_usd: Dollars | None = None
    monthly_usd: Dollars | None = None
    whole_history: bool | None = None  # None: the owner has not said, so `HistoryLimits` decides
    model: str | None = None
    mask_secrets: bool | None = None  # None: as MASK_SECRETS says
    tier: ClientTier = "standard"
    is_monitor: bool = Field(default=False, frozen=True)  # it reads /metrics, and nothing else
    # The secret by which `holder_of` found the client. It is not stored.
    presented: ClientSecret | None = Field(default=None, exclude=True)

    @property
    def is_capped(self) -> bool:
        return self.daily_usd is not None or self.monthly_usd is not None

    def live_secrets(self) -> list[ClientSecret]:
        return [secret for secret in self.secrets if secret.is_live()]

    def presenting(self, secret: ClientSecret) -> "Client":
        """Returns a copy for one request, with what the owner has said for that secret alone."""
        own_settings = without_nulls({"whole_history": secret.whole_history, "tier": secret.tier})
        return self.model_copy(update={"presented": secret, **own_settings})
