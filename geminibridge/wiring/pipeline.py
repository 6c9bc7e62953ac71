"""The pipeline's steps, in the order in which a request passes them."""

from collections.abc import Callable

from geminibridge.core.notes import Notes
from geminibridge.google_api.steps import SafetyStep, StoreStep, takes_system_text
from geminibridge.google_api.tiers import TierStep
from geminibridge.policy.masking.echoes import EchoStore
from geminibridge.policy.masking.step import KnownValuesOf, MaskingStep
from geminibridge.policy.pipeline import Pipeline
from geminibridge.policy.steps.capabilities import CapabilitiesStep
from geminibridge.policy.steps.effort import EffortStep
from geminibridge.policy.steps.embeddings import EmbeddingsStep
from geminibridge.policy.steps.history import HistoryStep
from geminibridge.policy.steps.key_affinity import KeyAffinityStep
from geminibridge.policy.steps.output_cap import OutputCapStep
from geminibridge.policy.steps.prefix_check import PrefixCheckStep
from geminibridge.policy.steps.search import SearchStep
from geminibridge.policy.steps.translation import TranslationStep
from geminibridge.resources.ownership import ResourceOwnership
from geminibridge.resources.step import OwnershipStep
from geminibridge.settings import Settings


def build_pipeline(
    settings: Settings,
    ownership: ResourceOwnership,
    mask_key: Callable[[], bytes],
    known_values: KnownValuesOf,
    notes: Notes,
    echoes: EchoStore | None = None,
) -> Pipeline:
    """`build_app` adds the inspector as the last step, so that it sees what really leaves."""
    return Pipeline(
        [
            TranslationStep(),
            HistoryStep(takes_system_text),
            SearchStep(),
            TierStep(),
            KeyAffinityStep(notes),
            OwnershipStep(ownership),  # after affinity, since its choice of key counts for more
            CapabilitiesStep(),
            EffortStep(),
            OutputCapStep(),  # after effort, on which the room for thinking depends
            EmbeddingsStep(),
            StoreStep(may_store=settings.gemini_store_requests),
            SafetyStep(settings.gemini_safety_threshold),
            PrefixCheckStep(notes),
            MaskingStep(mask_key, known_values, echoes),  # last, to see what others have added
        ]
    )
