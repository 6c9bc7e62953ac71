"""A secret for each of the owner's tools. Only its hash is stored.

A secret has 192 random bits, so a slow hash would add nothing.
"""

import hmac
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex
from typing import Literal, Unpack

from pydantic import BaseModel, TypeAdapter, ValidationError

from geminibridge.core.errors import SetupError
from geminibridge.core.log import log
from geminibridge.core.secrets import digest
from geminibridge.core.validation import broken_rule
from geminibridge.state.client import Client, ClientSecret
from geminibridge.state.client_settings import ClientSettings, LaunchSettings
from geminibridge.state.last_use import LastUses
from geminibridge.system.files import locked, write_private
from geminibridge.system.process_identity import ProcessIdentity
from geminibridge.system.watching import FileVersion, WatchedFile, file_version

_CLIENT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,39}")
_SECRET_FORM = re.compile(r"gb-[0-9a-f]{48}")
_MAX_RETIRED = 1000


class _ClientsFile(BaseModel):
    # In 2, `whole_history` was never null. 4 added `mask_secrets`, `tier`, `folder` and `ends_in`.
    version: Literal[2, 3, 4]
    clients: list[Client]
    retired_hashes: list[str] = []  # these open nothing; they are kept to be recognized


class _ClientInVersion1(BaseModel, extra="allow"):
    whole_history: bool = False
    secret_hashes: list[str] = []


class _ClientsFileInVersion1(BaseModel, extra="allow"):
    version: Literal[1]
    clients: list[_ClientInVersion1]

    def migrate(self) -> _ClientsFile:
        clients = []
        for client in self.clients:
            secrets = [{"id": _id_of(hashed), "hash": hashed} for hashed in client.secret_hashes]
            clients.append(client.model_dump(exclude={"secret_hashes"}) | {"secrets": secrets})
        return _ClientsFile.model_validate(self.model_dump() | {"version": 2, "clients": clients})


_ANY_VERSION: TypeAdapter[_ClientsFile | _ClientsFileInVersion1] = TypeAdapter(
    _ClientsFile | _ClientsFileInVersion1
)


class SettingsClash(SetupError):
    """`stored` has the settings that were changed elsewhere, with their values."""

    def __init__(self, stored: dict[str, object]) -> None:
        changes = [
            f"{name} to {'none' if value is None else value}" for name, value in stored.items()
        ]
        super().__init__(
            f"Nothing was saved, because a change elsewhere has set {' and '.join(changes)}. "
            "Save again to replace that."
        )
        self.stored = stored


class ClientTokens:
    """Reads and changes the clients' file. A running bridge sees each change at once.

    Every change may wait for the file's lock, so a bridge makes it from a thread.
    """

    def __init__(self, path: Path, before_edit: Callable[[], None] = lambda: None) -> None:
        self._path = path
        self._before_edit = before_edit
        self._file = WatchedFile(path, self._parse)
        self._last_uses = LastUses(path.with_suffix(".used"))
        self._damaged_version: FileVersion | None = None  # the one that the log has told of

    def all(self) -> list[Client]:
        return self._file.current().clients

    def named(self, name: str) -> Client:
        return _require_client(name, self.all())

    def holder_of(self, presented: bytes, *, record_use: bool = True) -> Client | None:
        """Finds a live secret's client.

        It compares every hash, so the time taken tells nothing.
        """
        hashed = digest(presented).hex().encode()
        try:
            clients = self.all()
        except SetupError as error:
            self._log_damage_once(error)
            return None  # a damaged file opens nothing
        matches = [
            (client, secret)
            for client in clients
            for secret in client.secrets
            if hmac.compare_digest(hashed, secret.hash.encode())
        ]
        for client, secret in matches:
            if secret.is_live():
                if record_use:
                    self._last_uses.record(secret.id)
                return client.presenting(secret)
        return None

    def find_secret(self, pasted: str) -> tuple[Client, ClientSecret]:
        """Finds the live secret in what the owner has pasted, which may be an address too."""
        self.all()  # a damaged file is the better reason to give
        found = set(_SECRET_FORM.findall(pasted))
        if len(found) > 1:
            raise SetupError(
                f"That holds {len(found)} tokens, and none was ended. Give one at a time."
            )
        if found:
            (secret,) = found
            client = self.holder_of(secret.encode(), record_use=False)
            if client and client.presented:
                return client, client.presented
            if self.has_issued(secret):
                raise SetupError("That token has been ended already, and opens nothing.")
        elif "gb-" in pasted:
            raise SetupError("That is only part of a token. Give all its 51 characters.")
        raise SetupError(
            "No client has that token. If it is your own, `geminibridge token --rotate` ends it, "
            "and `geminibridge token --rotate --url-key` ends your URL key."
        )

    def last_use(self, secret: ClientSecret) -> float | None:
        """Returns when a secret was last presented, to within a minute."""
        return self._last_uses.get(secret.id)

    def launch_ids(self) -> set[str]:
        """Returns the ids of the secrets whose launches still run."""
        secrets = [secret for client in self.all() for secret in client.live_secrets()]
        return {secret.id for secret in secrets if secret.lasts_for}

    def has_issued(self, secret: str) -> bool:
        """Tells whether a secret is a client's, or was retired."""
        try:
            content = self._file.current()
        except SetupError:
            return bool(_SECRET_FORM.fullmatch(secret))  # with the file damaged, only that can tell
        hashed = digest(secret).hex()
        return hashed in content.retired_hashes or hashed in _all_hashes(content.clients)

    def retire(self, secret: str) -> None:
        """Remembers a replaced token or URL key, which a shell may still hold."""
        with self._edit(also_retire=[digest(secret).hex()]):
            pass

    def add(
        self,
        name: str,
        *,
        or_another_secret: bool = False,
        is_monitor: bool = False,
        **settings: Unpack[ClientSettings],
    ) -> str:
        """Makes a client, and returns its secret.

        With `or_another_secret`, a client of that name gets one more, and keeps its settings.
        """
        with self._edit() as clients:
            client = _find_client(name, clients)
            if client is None:
                client = _append_client(clients, name, settings, is_monitor=is_monitor)
            elif or_another_secret:
                _refuse_monitor(client)
            else:
                raise SetupError(
                    f"There is a client {client.name} already. Pick another name, or give it "
                    f"another token with `geminibridge client token {client.name}`."
                )
            return _issue_secret(client)

    def add_for_launch(self, name: str, settings: LaunchSettings) -> str:
        """Returns a secret that ends with this process. It makes the client if there is none."""
        with self._edit() as clients:
            client = _find_client(name, clients) or _append_client(clients, name)
            _refuse_monitor(client)
            return _issue_secret(client, ProcessIdentity.current(), settings)

    def add_secret(self, name: str, *, ending_others: bool = False) -> str:
        """Gives a client a new secret. It keeps its settings and its spending."""
        with self._edit() as clients:
            client = _require_client(name, clients)
            if ending_others:
                client.secrets = []
            return _issue_secret(client)

    def replace_secret(self, name: str, secret_id: str) -> str:
        """Ends one secret, and returns a new one in its place."""
        with self._edit() as clients:
            client = _require_client(name, clients)
            _remove_secret(client, secret_id)
            return _issue_secret(client)

    def change(
        self, name: str, seen: Mapping[str, object] = {}, **settings: Unpack[ClientSettings]
    ) -> bool:
        """Changes a client's settings, and says whether it had to be made first.

        `seen` has the values that the owner was looking at. It raises `SettingsClash`, and changes
        nothing, if one that would change has been given another value meanwhile.
        """
        with self._edit() as clients:
            existing = _find_client(name, clients)
            client = existing or _append_client(clients, name)
            _refuse_monitor(client)
            clashes = {}
            for setting, value in settings.items():
                stored = getattr(client, setting)
                setattr(client, setting, value)  # which reads an amount that was typed
                was_changed_elsewhere = setting in seen and seen[setting] != stored
                if was_changed_elsewhere and getattr(client, setting) != stored:
                    clashes[setting] = stored
            if clashes:
                raise SettingsClash(clashes)
        return existing is None

    def revoke(self, name: str) -> None:
        with self._edit() as clients:
            clients.remove(_require_client(name, clients))

    def revoke_secret(self, name: str, secret_id: str) -> None:
        """Ends one secret. The client keeps its others, its settings and its spending."""
        with self._edit() as clients:
            _remove_secret(_require_client(name, clients), secret_id)

    @contextmanager
    def _edit(self, also_retire: Sequence[str] = ()) -> Iterator[list[Client]]:
        """Yields the clients under the file's lock, and stores them unless the block raises.

        The secrets of launches that have ended are dropped, and each secret that goes is retired.
        """
        self._before_edit()
        try:
            with locked(self._path):
                content = self._file.read()
                hashes_before = _all_hashes(content.clients)
                yield content.clients
                for client in content.clients:
                    client.secrets = client.live_secrets()
                removed = sorted(hashes_before - _all_hashes(content.clients))
                retired = [*content.retired_hashes, *removed, *also_retire]
                content.retired_hashes = retired[-_MAX_RETIRED:]
                content.version = 4
                write_private(self._path, content.model_dump_json(indent=2) + "\n")
                for hashed in removed:
                    self._last_uses.forget(_id_of(hashed))
        except ValidationError as error:
            details = error.errors()[0]
            raise SetupError(f"{details['loc'][0]} {broken_rule(details)}.") from None

    def _parse(self, text: str) -> _ClientsFile:
        try:
            content = _ANY_VERSION.validate_json(text or '{"version": 2, "clients": []}')
            return content if isinstance(content, _ClientsFile) else content.migrate()
        except ValidationError:
            raise SetupError(
                f"{self._path} is damaged, or from a later release, so no client's token works. "
                "Restore it, upgrade, or delete it and connect each client again."
            ) from None

    def _log_damage_once(self, error: SetupError) -> None:
        version = file_version(self._path)
        if version != self._damaged_version:
            self._damaged_version = version
            log.error(str(error))


def secret_id(secret: str) -> str:
    return _id_of(digest(secret).hex())


def pinned_model(name: str, clients: Sequence[Client]) -> str | None:
    """Returns the model to which all the chat of the client with exactly that name goes."""
    for client in clients:
        if client.name == name:
            return client.model
    return None


def _id_of(hashed: str) -> str:
    return hashed[:8]


def _all_hashes(clients: list[Client]) -> set[str]:
    return {secret.hash for client in clients for secret in client.secrets}


def _find_client(name: str, clients: list[Client]) -> Client | None:
    for client in clients:
        if client.name.lower() == name.lower():
            return client
    return None


def _require_client(name: str, clients: list[Client]) -> Client:
    if client := _find_client(name, clients):
        return client
    raise SetupError("There is no client of that name. `geminibridge client list` shows them.")


def _append_client(
    clients: list[Client],
    name: str,
    settings: ClientSettings | None = None,
    *,
    is_monitor: bool = False,
) -> Client:
    if not _CLIENT_NAME.fullmatch(name):
        raise SetupError("A client's name is up to 40 letters, digits, '.', '_' or '-'.")
    client = Client.model_validate({"name": name, "is_monitor": is_monitor, **(settings or {})})
    clients.append(client)
    return client


def _refuse_monitor(client: Client) -> None:
    if client.is_monitor:
        raise SetupError(
            f"{client.name} is a monitor, so it has no settings and cannot serve a tool. To free "
            f"the name, run `geminibridge client revoke {client.name}`."
        )


def _issue_secret(
    client: Client, lasts_for: ProcessIdentity | None = None, settings: LaunchSettings | None = None
) -> str:
    """Gives a client the hash of a new secret, and returns the secret."""
    secret = f"gb-{token_hex(24)}"
    fields = {
        "id": secret_id(secret),
        "hash": digest(secret).hex(),
        "ends_in": secret[-4:],
        "made": time.time(),
        "lasts_for": lasts_for,
        **(settings or {}),
    }
    client.secrets.append(ClientSecret.model_validate(fields))
    return secret


def _remove_secret(client: Client, secret_id: str) -> None:
    remaining = [secret for secret in client.secrets if secret.id != secret_id]
    if len(remaining) == len(client.secrets):
        raise SetupError(f"{client.name} has no secret of that id. See `geminibridge client list`.")
    client.secrets = remaining
