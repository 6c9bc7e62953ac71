"""Who may name each file, cache and interaction, and which key reaches it."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import ParamSpec, TypeVar

from cachetools import LRUCache

from geminibridge.core.caller import Caller
from geminibridge.core.cancellation import uninterrupted
from geminibridge.core.errors import InvalidRequest, SetupError, StateBusy
from geminibridge.core.keys import Key
from geminibridge.core.log import log
from geminibridge.core.provider import Upstream
from geminibridge.core.trace import note_change
from geminibridge.policy.targets import Target
from geminibridge.resources.names import unknown_name_error
from geminibridge.state.ownership import Ownership, OwnershipFile, fingerprint
from geminibridge.vendors import GEMINI_API, VERTEX

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_MAX_THREADS = 32
_MAX_UNSAVED = 10_000


class ResourceOwnership:
    """Keeps clients' resources apart, at the one upstream that can reach them."""

    def __init__(self, upstream: Upstream, file: OwnershipFile) -> None:
        self.target = Target.of(upstream)
        self._upstream = upstream
        self._file = file
        # Threads of its own, so that waiting for the file's lock holds up no other work.
        self._threads = ThreadPoolExecutor(_MAX_THREADS)
        self._unsaved: LRUCache[str, Ownership] = LRUCache(_MAX_UNSAVED)  # by name, in lower case

    @property
    def is_served(self) -> bool:
        with suppress(InvalidRequest):
            return bool(self.keys())
        return False

    def keys(self) -> list[Key]:
        """Returns the keys, one or more, under which the upstream can hold resources."""
        if self._upstream.native_api != GEMINI_API:
            raise InvalidRequest("This provider holds no files or caches.")
        if self._upstream.platform == VERTEX:
            raise InvalidRequest(
                "Vertex has no Files API, and the bridge does not serve its caches. Send the bytes "
                "inline, name a gs:// address, or use a Gemini API key.",
                cause="files and caches are not served on Vertex",
            )
        ring = self._upstream.provider.ring
        if not (keys := ring.keys()):
            raise SetupError(ring.advice_if_none, cause="there are no credentials")
        return keys

    async def look_up(self, names: Collection[str]) -> dict[str, Ownership]:
        """Returns the owners of those names that were made through the bridge."""
        if not names:
            return {}
        owners = await self._in_thread(self._file.among, sorted(names))
        unsaved = self._unsaved
        return owners | {name: unsaved[name.lower()] for name in names if name.lower() in unsaved}

    def key_for_all(self, caller: Caller, owners: Mapping[str, Ownership]) -> Key | None:
        """Returns the key that made all these, or None if there are none. They must be its own."""
        keys = {self._key_of(caller, name, ownership) for name, ownership in owners.items()}
        if len(keys) > 1:
            raise InvalidRequest(
                "These files, caches or interactions were made with different keys, and Google "
                "shows a key only its own. Upload the older files again.",
                cause="the files were made with different keys",
            )
        return keys.pop() if keys else None

    async def key_for(self, caller: Caller, name: str) -> Key | None:
        """Returns the key that made a name. One made without the bridge is the owner's alone."""
        self.keys()
        owners = await self.look_up([name])
        if not owners and caller.client_id:
            raise unknown_name_error(name)
        return self.key_for_all(caller, owners)

    async def latest_key(self, caller: Caller) -> Key:
        """Returns the key of the caller's latest resource, or the first key if it has none."""
        keys = self.keys()
        used = await self._keys_used_by(caller, keys)
        return (used or keys)[0]

    async def keys_to_list(self, caller: Caller) -> list[Key]:
        keys = self.keys()
        return await self._keys_used_by(caller, keys) if caller.client_id else keys

    async def visible_names(self, caller: Caller, names: Collection[str]) -> set[str]:
        """Keeps the caller's names. The owner also sees those made without the bridge."""
        owners = {name: owner.client_id for name, owner in (await self.look_up(names)).items()}
        return {name for name in names if owners.get(name) == caller.client_id}

    async def refuse_if_taken(self, caller: Caller, name: str) -> None:
        """Raises if another client has the name. Google allows that across two projects."""
        for ownership in (await self.look_up([name])).values():
            if ownership.client_id != caller.client_id:
                raise name_is_taken_error()

    async def record(
        self, caller: Caller, key: Key, name: str, expires: float, tokens: int = 0
    ) -> None:
        """Notes who made a resource. Once begun, it is not cancelled."""
        ownership = Ownership(caller.client_id, fingerprint(key), expires, tokens)
        try:
            is_recorded = await uninterrupted(self._in_thread(self._file.record, name, ownership))
        except StateBusy as error:
            error.retryable = False  # the resource is made, and a retry would pay for another
            raise
        if not is_recorded:
            raise name_is_taken_error()

    async def record_or_remember(
        self, caller: Caller, key: Key, name: str, expires: float, tokens: int
    ) -> None:
        """Does the same for an answer that is paid for, and so must be delivered.

        If the file cannot be written, the owner is kept in memory until it can.
        """
        self._unsaved[name.lower()] = Ownership(caller.client_id, fingerprint(key), expires, tokens)
        try:
            await uninterrupted(self._save_unsaved())
        except (SetupError, StateBusy) as error:
            log.warning("ownership_not_written", id=caller.request_id, error=error.code)
            note_change(
                "The interaction's owner could not be written to the state folder. Until it is, a "
                "restart leaves the interaction to the owner's token."
            )

    async def _save_unsaved(self) -> None:
        for name, ownership in list(self._unsaved.items()):
            await self._in_thread(self._file.record, name, ownership)
            if self._unsaved.get(name) is ownership:
                del self._unsaved[name]

    async def check_can_record(self) -> None:
        """Raises if an owner could not be recorded now, so that nothing is made and paid for."""
        await self._in_thread(self._file.check_writable)

    async def forget(self, name: str) -> None:
        self._unsaved.pop(name.lower(), None)
        await uninterrupted(self._in_thread(self._file.forget, name))

    async def _keys_used_by(self, caller: Caller, keys: list[Key]) -> list[Key]:
        """Returns those of `keys` that made the caller's resources, the latest first."""
        return await self._in_thread(self._file.keys_used_by, caller.client_id, keys)

    def _key_of(self, caller: Caller, name: str, ownership: Ownership) -> Key:
        if ownership.client_id != caller.client_id:
            raise unknown_name_error(name)
        for key in self.keys():
            if fingerprint(key) == ownership.key_fingerprint:
                return key
        raise InvalidRequest(
            f"The key that made {name} is no longer set, and no other can reach it. Put the key "
            "back, or make it again.",
            cause="the key that made a file is gone",
        )

    async def _in_thread(
        self,
        work: Callable[_Arguments, _Result],
        *arguments: _Arguments.args,
        **options: _Arguments.kwargs,
    ) -> _Result:
        return await asyncio.wrap_future(self._threads.submit(work, *arguments, **options))


def name_is_taken_error() -> InvalidRequest:
    return InvalidRequest("A file of that name already exists. Choose another name.")
