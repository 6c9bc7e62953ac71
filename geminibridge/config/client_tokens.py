"""A secret for each of the owner's tools. Only its hash is stored."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import structlog
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from geminibridge.config.files import Watched, write_private
from geminibridge.core.errors import SetupError
from geminibridge.core.validation import broken_rule

log = structlog.get_logger()

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,39}")
_SECRET = re.compile(r"gb-[0-9a-f]{48}")
_MAX_RETIRED = 1000
Dollars = Annotated[float, Field(ge=0, le=1e9, allow_inf_nan=False)]


class Client(BaseModel):
    """One tool's settings and hashed secrets.

    A revoked client's `id` is never used again, so a new one of the same name inherits nothing.
    """

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    name: str
    secret_hashes: list[str] = Field(default_factory=list, repr=False)
    daily_usd: Dollars | None = None
    monthly_usd: Dollars | None = None
    whole_history: bool = False


class _File(BaseModel):
    version: Literal[1]
    clients: list[Client]
    retired_hashes: list[str] = []  # these open nothing; they are kept to be recognized


class ClientTokens:
    """Reads and changes the clients' file. A running bridge sees each change at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = Watched(path, self._parse)
        self._logged_version: object = None

    def all(self) -> list[Client]:
        return self._file.current().clients

    def holder_of(self, presented: bytes) -> Client | None:
        """Finds a secret's client. It compares every hash, so the time taken tells nothing."""
        digest = _hash(presented)
        try:
            clients = self.all()
        except SetupError as error:
            if (version := self._file.version()) != self._logged_version:
                self._logged_version = version
                log.error(str(error))
            return None  # a damaged file opens nothing
        found = [
            client
            for client in clients
            for stored in client.secret_hashes
            if hmac.compare_digest(digest.encode(), stored.encode())
        ]
        return found[0] if found else None

    def has_issued(self, secret: str) -> bool:
        """Tells whether a secret is a client's, or was retired."""
        try:
            content = self._file.current()
        except SetupError:
            return bool(_SECRET.fullmatch(secret))  # with the file damaged, only its form can tell
        digest = _hash(secret.encode(errors="replace"))
        return digest in content.retired_hashes or digest in _hashes(content.clients)

    def retire(self, secret: str) -> None:
        """Remembers a replaced token or URL key, which a shell may still hold."""
        with self._editing(retiring=[_hash(secret.encode())]):
            pass

    def add(self, name: str, *, or_another_secret: bool = False, **settings: Any) -> str:
        """Makes and returns a secret. An existing client keeps its settings and other secrets."""
        if not _NAME.fullmatch(name):
            raise SetupError("A client's name is up to 40 letters, digits, '.', '_' or '-'.")
        secret = f"gb-{secrets.token_hex(24)}"
        with self._editing() as clients:
            client = _named(name, clients)
            if client and not or_another_secret:
                raise SetupError(
                    f"There is a client {client.name} already. Pick another name, or revoke it."
                )
            if client is None:
                clients.append(client := Client(name=name, **settings))
            client.secret_hashes.append(_hash(secret.encode()))
        return secret

    def change(self, name: str, **settings: Any) -> None:
        with self._editing() as clients:
            client = self.named(name, clients)
            for setting, value in settings.items():
                setattr(client, setting, value)

    def revoke(self, name: str) -> None:
        with self._editing() as clients:
            clients.remove(self.named(name, clients))

    def named(self, name: str, among: list[Client] | None = None) -> Client:
        if client := _named(name, self.all() if among is None else among):
            return client
        raise SetupError("There is no client of that name. `geminibridge client list` shows them.")

    @contextmanager
    def _editing(self, retiring: Sequence[str] = ()) -> Iterator[list[Client]]:
        from filelock import FileLock

        try:
            with FileLock(self._path.with_suffix(".lock"), timeout=10, mode=0o600):
                content = Watched(self._path, self._parse).current()
                before = _hashes(content.clients)
                yield content.clients
                gone = sorted(before - _hashes(content.clients))
                content.retired_hashes = [*content.retired_hashes, *gone, *retiring][-_MAX_RETIRED:]
                write_private(self._path, content.model_dump_json(indent=2) + "\n")
        except ValidationError as error:
            first = error.errors()[0]
            raise SetupError(f"{first['loc'][0]} {broken_rule(first)}.") from None
        except OSError as error:
            reason = error.strerror or "it is locked"
            raise SetupError(f"Cannot write {self._path}: {reason}. Mend that first.") from None

    def _parse(self, text: str) -> _File:
        try:
            return _File.model_validate_json(text or '{"version": 1, "clients": []}')
        except ValidationError:
            raise SetupError(
                f"{self._path} is damaged, or from a later release, so no client's token works. "
                "Restore it, upgrade, or delete it and connect each client again."
            ) from None


def _hash(secret: bytes) -> str:
    """Hashes a secret for storage. It has 192 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(secret).hexdigest()


def _hashes(clients: list[Client]) -> set[str]:
    return {stored for client in clients for stored in client.secret_hashes}


def _named(name: str, clients: list[Client]) -> Client | None:
    return next((each for each in clients if each.name.lower() == name.lower()), None)
