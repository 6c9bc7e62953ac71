"""The pipeline's step that masks secrets on the way out, and restores them on the way back."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from cachetools import LRUCache

from geminibridge.core.attempt_events import AttemptEvent, Emit, ProviderReturned
from geminibridge.core.caller import Caller
from geminibridge.core.conversation import ToolCall
from geminibridge.core.event_loop import in_thread_if_large
from geminibridge.core.requests import outline_of
from geminibridge.core.token_estimates import estimated_bytes
from geminibridge.core.trace import note_masked
from geminibridge.detection.finder import find_secrets
from geminibridge.policy.answer_rewriting import AnswerRewriter
from geminibridge.policy.masking.echoes import Echoes, EchoStore
from geminibridge.policy.masking.masker import Masker
from geminibridge.policy.masking.restorer import CallsAtTheEnd, Restorer
from geminibridge.policy.masking.vault import CachedFinder, Vault
from geminibridge.policy.pipeline import Outbound, Step

_MAX_CLIENTS = 32
KnownValuesOf = Callable[[Caller], Awaitable[frozenset[str]]]


class MaskingStep(Step):
    """`key` makes the placeholders. `known_values` are hidden though no request has shown them."""

    def __init__(
        self, key: Callable[[], bytes], known_values: KnownValuesOf, store: EchoStore | None = None
    ) -> None:
        self._store = store
        self._key = key
        self._known_values = known_values
        self._by_rules = CachedFinder(find_secrets)
        self._by_known_values: LRUCache[frozenset[str], CachedFinder] = LRUCache(_MAX_CLIENTS)
        self._vaults: LRUCache[str | None, Vault] = LRUCache(_MAX_CLIENTS)  # by the client's id

    async def on_request(self, outbound: Outbound) -> Outbound:
        if not _applies_to(outbound):
            return outbound
        finders = [self._by_rules]
        if values := await self._known_values(outbound.caller):
            if values not in self._by_known_values:
                self._by_known_values[values] = CachedFinder.of_values(list(values))
            finders.append(self._by_known_values[values])
        vault = self._vault_of(outbound.caller)
        await self._save_echoes(outbound.caller, vault)  # of an answer that was cut short
        await self._load_echoes(outbound.caller, vault)
        if vault.finder_by_marks:
            finders.append(vault.finder_by_marks)
        masker = Masker(vault, finders, self._key)
        size = estimated_bytes(outbound.outline)
        request = await in_thread_if_large(size, partial(masker.mask, outbound.request))
        note_masked({secret.value: secret.kind for secret in masker.masked.values()})
        return outbound.with_request(request)

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        if not _applies_to(outbound):
            return emit
        vault = self._vault_of(outbound.caller)
        restorer = Restorer(vault, outline_of(outbound.original))

        async def save_at_the_end(event: AttemptEvent) -> None:
            if isinstance(event, ToolCall | ProviderReturned):
                await self._save_echoes(outbound.caller, vault)
            await emit(event)

        receiver = emit if vault.is_empty else CallsAtTheEnd(save_at_the_end)
        return AnswerRewriter(restorer.new_stream, receiver, restorer.restore_argument)

    def _vault_of(self, caller: Caller) -> Vault:
        if caller.client_id not in self._vaults:
            self._vaults[caller.client_id] = Vault(Echoes(self._key))
        return self._vaults[caller.client_id]

    async def _load_echoes(self, caller: Caller, vault: Vault) -> None:
        """Takes in what an earlier bridge has stored, or one that runs beside this."""
        if self._store is None:
            return
        version = self._store.version(caller.client_id)
        if version != vault.echoes.stored_version:
            if vault.echoes.load(await asyncio.to_thread(self._store.read, caller.client_id)):
                vault.finder_by_marks = CachedFinder(vault.echoes.find_marked)
            vault.echoes.stored_version = version

    async def _save_echoes(self, caller: Caller, vault: Vault) -> None:
        unsaved = vault.echoes.take_unsaved()
        if unsaved is None or self._store is None:
            return
        is_saved = False
        try:
            is_saved = await asyncio.to_thread(self._store.add, caller.client_id, unsaved)
        finally:
            if not is_saved:
                vault.echoes.put_back(unsaved)


def _applies_to(outbound: Outbound) -> bool:
    if outbound.target.upstream.is_local:
        return False
    of_client = outbound.caller.masks_secrets
    return outbound.limits.masks_secrets if of_client is None else of_client
