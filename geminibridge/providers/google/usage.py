"""Reads Google's counts."""

from collections.abc import Iterator
from dataclasses import replace

from geminibridge.core.attempt_events import TierUsed, UsageCounted
from geminibridge.core.conversation import Json
from geminibridge.core.events import Usage
from geminibridge.google_api.tiers import PRICE_FACTORS
from geminibridge.providers.shared.replies import count_of, text_of


class UsageReader:
    """Follows one reply's counts. Google counts tokens; the reader of the reply counts the rest."""

    def __init__(self) -> None:
        self.usage = Usage()

    def read_counts(self, counts: Json) -> Iterator[UsageCounted | TierUsed]:
        """Reads a `usageMetadata`."""
        if not counts:
            return
        tokens = usage_in(counts)
        if tokens.total:
            self.usage = replace(tokens, searches=self.usage.searches, pictures=self.usage.pictures)
            yield UsageCounted(self.usage)
        if tier := text_of(counts.get("serviceTier") or counts.get("trafficType")):
            yield TierUsed(PRICE_FACTORS.get(tier.lower().rpartition("_")[2], 1))

    def count_pieces(self, *, searches: int, pictures: int) -> Iterator[UsageCounted]:
        """Notes the totals so far of what Google bills by the piece."""
        if (searches, pictures) != (self.usage.searches, self.usage.pictures):
            self.usage = replace(self.usage, searches=searches, pictures=pictures)
            yield UsageCounted(self.usage)


def usage_in(counts: Json) -> Usage:
    thoughts = count_of(counts.get("thoughtsTokenCount"))
    prompt = count_of(counts.get("promptTokenCount"))
    return Usage(
        input=prompt + count_of(counts.get("toolUsePromptTokenCount")),
        output=count_of(counts.get("candidatesTokenCount")) + thoughts,
        cached=count_of(counts.get("cachedContentTokenCount")),
        reasoning=thoughts,
        picture_tokens=_modality_tokens(counts, "candidates", "IMAGE"),
        audio_tokens=_modality_tokens(counts, "candidates", "AUDIO"),
        video_tokens=_modality_tokens(counts, "candidates", "VIDEO"),
        media_input=tuple(
            (modality.lower(), tokens, _modality_tokens(counts, "cache", modality))
            for modality in ("AUDIO", "IMAGE", "VIDEO")
            if (tokens := _modality_tokens(counts, "prompt", modality))
        ),
    )


def _modality_tokens(counts: Json, group: str, modality: str) -> int:
    details = counts.get(f"{group}TokensDetails") or counts.get(f"{group}TokenDetails") or []
    return sum(
        count_of(detail.get("tokenCount"))
        for detail in details
        if detail.get("modality") == modality
    )
