"""The pipeline's step that checks who owns what a request names, and records what it makes."""

import time
from contextlib import suppress
from dataclasses import replace

from geminibridge.core.attempt_events import (
    AttemptEvent,
    AttemptStarted,
    Emit,
    ProviderReturned,
    UsageCounted,
)
from geminibridge.core.errors import ModelError, SetupError, StateBusy
from geminibridge.core.keys import Key
from geminibridge.core.requests import Call, outline_of
from geminibridge.core.token_estimates import estimated_tokens
from geminibridge.google_api.interaction_chunks import InteractionChunk
from geminibridge.google_api.interactions import (
    COMPLETED,
    CreateInteraction,
    DeleteInteraction,
    InteractionCall,
)
from geminibridge.google_api.resources import (
    CreateCache,
    DeleteResource,
    ExtendCache,
    GetResource,
    ResourceReply,
    StartUpload,
    UploadBytes,
    expiry_of,
    tokens_in,
)
from geminibridge.policy.pipeline import Outbound, Step
from geminibridge.resources.names import interaction_name, names_in_request
from geminibridge.resources.ownership import ResourceOwnership
from geminibridge.vendors import GoogleOptions

_DAY = 24 * 3600
_FILE_LIFETIME = 3 * _DAY  # Google keeps one for two
_INTERACTION_LIFETIME = 55 * _DAY  # the longest that Google keeps one


class OwnershipStep(Step):
    def __init__(self, ownership: ResourceOwnership) -> None:
        self._ownership = ownership

    async def on_request(self, outbound: Outbound) -> Outbound:
        ownership = self._ownership
        caller = outbound.caller
        request = outbound.request
        match request:
            case GetResource(name=name) | DeleteResource(name=name):
                return replace(outbound, required_key=await ownership.key_for(caller, name))
            case InteractionCall():
                key = await ownership.key_for(caller, interaction_name(request.id))
                return replace(outbound, required_key=key)
            case CreateInteraction():
                if previous := request.outline.options_for(GoogleOptions).previous_interaction:
                    await ownership.key_for(caller, interaction_name(previous))
        if isinstance(request, StartUpload | CreateCache | CreateInteraction):
            # A later request can name only what one key has made.
            outbound = replace(outbound, preferred_key=await ownership.latest_key(caller))
            if not isinstance(request, CreateInteraction) or request.is_stored:
                await ownership.check_can_record()
        return await self._check_names_in_content(outbound)

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        request = outbound.request
        if isinstance(request, CreateInteraction) and request.is_stored:
            return _InteractionRecorder(self._ownership, outbound, emit)
        if not isinstance(request, Call):
            return emit

        async def record_result(event: AttemptEvent) -> None:
            if isinstance(event, ProviderReturned):
                await self._record_result(outbound, event.result)
            await emit(event)

        return record_result

    async def _check_names_in_content(self, outbound: Outbound) -> Outbound:
        """Refuses another client's names. Those that the window has left out count too."""
        owners = await self._ownership.look_up(names_in_request(outline_of(outbound.original)))
        if not owners:
            return outbound
        key = self._ownership.key_for_all(outbound.caller, owners)
        sent_names = names_in_request(outbound.outline) & owners.keys()
        stored_tokens = sum(owners[name].tokens for name in sent_names)
        return replace(outbound, required_key=key, stored_tokens=stored_tokens)

    async def _record_result(self, outbound: Outbound, result: object) -> None:
        ownership = self._ownership
        match outbound.request, result:
            case DeleteResource(name=name), _:
                await ownership.forget(name)
            case DeleteInteraction(id=interaction_id), _:
                await ownership.forget(interaction_name(interaction_id))
            case StartUpload(name=name), ResourceReply(key):
                # Before any byte is sent, so that the file has an owner however the upload ends.
                await ownership.record(outbound.caller, key, name, time.time() + _FILE_LIFETIME)
            case UploadBytes(), ResourceReply(key, _, {"file": file}):
                with suppress(SetupError, StateBusy):  # the record from its start stands
                    await self._record_resource(outbound, key, file)
            case CreateCache(), ResourceReply(key, _, cache):
                await self._record_resource(outbound, key, cache)
            case ExtendCache(name=name), ResourceReply(key, _, cache):
                if await ownership.look_up([name]):  # or else it was made without the bridge
                    await self._record_resource(outbound, key, cache)

    async def _record_resource(self, outbound: Outbound, key: Key, resource: object) -> None:
        """Records a file or a cache as Google has described it."""
        if not isinstance(resource, dict) or not isinstance(resource.get("name"), str):
            raise ModelError("Google did not name what it made. Check the provider's address.")
        await self._ownership.record(
            outbound.caller, key, resource["name"], expiry_of(resource), tokens_in(resource)
        )


class _InteractionRecorder:
    """Records an interaction before its caller learns the id, and again with its final size."""

    def __init__(self, ownership: ResourceOwnership, outbound: Outbound, emit: Emit) -> None:
        self._ownership = ownership
        self._outbound = outbound
        self._emit = emit
        self._key: Key
        self._id = ""
        self._counted_tokens = 0  # the record lacks those of a reply that was resumed

    async def __call__(self, event: AttemptEvent) -> None:
        if isinstance(event, AttemptStarted):
            self._key = event.record.key
        elif isinstance(event, UsageCounted):
            self._counted_tokens = event.usage.total or self._counted_tokens
        elif isinstance(event, InteractionChunk) and (
            not self._id or event.event_type == COMPLETED
        ):
            self._id = self._id or event.interaction.get("id", "")
            if self._id:
                await self._record()
        await self._emit(event)

    async def _record(self) -> None:
        outbound = self._outbound
        # A follow-up is billed for all of it again.
        tokens = self._counted_tokens or estimated_tokens(outbound.outline) + outbound.stored_tokens
        name = f"interactions/{self._id}"
        expires = time.time() + _INTERACTION_LIFETIME
        await self._ownership.record_or_remember(outbound.caller, self._key, name, expires, tokens)
