"""The pipeline's step that masks secrets on the way out, and restores them on the way back."""

from collections.abc import Awaitable, Callable
from functools import partial

from cachetools import LRUCache

from geminibridge.core.attempt_events import AttemptEvent, Emit
from geminibridge.core.caller import Caller
from geminibridge.core.event_loop import in_thread_if_large
from geminibridge.core.notes import Notes, note_key
from geminibridge.core.requests import outline_of
from geminibridge.core.token_estimates import estimated_bytes
from geminibridge.core.trace import note_masked
from geminibridge.detection.finder import find_secrets
from geminibridge.policy.answer_rewriting import AnswerRewriter
from geminibridge.policy.masking.echoes import Echoes
from geminibridge.policy.masking.masker import Masker
from geminibridge.policy.masking.restorer import CallsAtTheEnd, Restorer
from geminibridge.policy.masking.vault import CachedFinder, Vault
from geminibridge.policy.pipeline import Outbound, Step

_MAX_CLIENTS = 32
_ECHOES = note_key("echoes")
KnownValuesOf = Callable[[Caller], Awaitable[frozenset[str]]]


class MaskingStep(Step):
    """`key` makes the placeholders. `known_values` are hidden though no request has shown them."""

    def __init__(self, key: Callable[[], bytes], known_values: KnownValuesOf, notes: Notes) -> None:
        self._notes = notes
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
        if outbound.caller.client_id not in self._vaults:
            await self._notes.recall(outbound.caller.client_id, [_ECHOES])  # for `_vault_of`
        masker = Masker(self._vault_of(outbound.caller), finders, self._key)
        size = estimated_bytes(outbound.outline)
        request = await in_thread_if_large(size, partial(masker.mask, outbound.request))
        note_masked({secret.value: secret.kind for secret in masker.masked.values()})
        return outbound.with_request(request)

    def on_answer(self, outbound: Outbound, emit: Emit) -> Emit:
        if not _applies_to(outbound):
            return emit
        vault = self._vault_of(outbound.caller)
        restorer = Restorer(vault, outline_of(outbound.original))

        async def store_echoes(event: AttemptEvent) -> None:
            if echoes := vault.echoes.take_changes():
                self._notes.remember(outbound.caller.client_id, [_ECHOES], echoes)
            await emit(event)

        receiver = emit if vault.is_empty else CallsAtTheEnd(store_echoes)
        return AnswerRewriter(restorer.new_stream, receiver, restorer.restore_argument)

    def _vault_of(self, caller: Caller) -> Vault:
        if caller.client_id not in self._vaults:
            stored = self._notes.recall_recent(caller.client_id, _ECHOES)
            self._vaults[caller.client_id] = Vault(Echoes(self._key, stored or ()))
        return self._vaults[caller.client_id]


def _applies_to(outbound: Outbound) -> bool:
    if outbound.target.upstream.is_local:
        return False
    of_client = outbound.caller.masks_secrets
    return outbound.limits.masks_secrets if of_client is None else of_client
