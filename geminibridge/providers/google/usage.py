"""Reads Google's counts."""

from collections.abc import Iterator
from dataclasses import replace

from geminibridge.core.attempt_events import TierUsed, UsageCounted
from geminibridge.core.conversation import Json
from geminibridge.core.events import Usage
from geminibridge.google_api.tiers import PRICE_FACTORS
from geminibridge.providers.shared.replies import count_of, text_of

_MEDIA = ("AUDIO", "IMAGE", "VIDEO")


class UsageReader:
    """Follows one reply's counts. Google counts tokens; the reader of the reply counts the rest."""

    def __init__(self) -> None:
        self.usage = Usage()

    def read_counts(self, counts: Json) -> Iterator[UsageCounted | TierUsed]:
        """Reads a `usageMetadata`."""
        if not counts:
            return
        usage = usage_in(counts, searches=self.usage.searches, pictures=self.usage.pictures)
        if usage.total:
            self.usage = usage
            yield UsageCounted(self.usage)
        if tier := text_of(counts.get("serviceTier") or counts.get("trafficType")):
            yield TierUsed(PRICE_FACTORS.get(tier.lower().rpartition("_")[2], 1))

    def count_pieces(self, *, searches: int, pictures: int) -> Iterator[UsageCounted]:
        """Notes the totals so far of what Google bills by the piece."""
        if (searches, pictures) != (self.usage.searches, self.usage.pictures):
            self.usage = replace(self.usage, searches=searches, pictures=pictures)
            yield UsageCounted(self.usage)


def usage_in(counts: Json, *, searches: int = 0, pictures: int = 0) -> Usage:
    thoughts = count_of(counts.get("thoughtsTokenCount"))
    prompt = count_of(counts.get("promptTokenCount"))
    media_in = _media_tokens(counts, "promptTokensDetails", "promptTokenDetails")
    media_out = _media_tokens(counts, "candidatesTokensDetails", "candidatesTokenDetails")
    return Usage(
        input=prompt + count_of(counts.get("toolUsePromptTokenCount")),
        output=count_of(counts.get("candidatesTokenCount")) + thoughts,
        cached=count_of(counts.get("cachedContentTokenCount")),
        reasoning=thoughts,
        searches=searches,
        pictures=pictures,
        picture_tokens=media_out.get("IMAGE", 0),
        audio_tokens=media_out.get("AUDIO", 0),
        video_tokens=media_out.get("VIDEO", 0),
        media_input=_media_input(counts, media_in) if media_in else (),
    )


def _media_input(counts: Json, media_in: dict[str, int]) -> tuple[tuple[str, int, int], ...]:
    cached = _media_tokens(counts, "cacheTokensDetails", "cacheTokenDetails")
    return tuple(
        (modality.lower(), media_in[modality], cached.get(modality, 0))
        for modality in _MEDIA
        if media_in.get(modality)
    )


def _media_tokens(counts: Json, name: str, other_spelling: str) -> dict[str, int]:
    """Sums a list of details by modality, but for text."""
    tokens: dict[str, int] = {}
    for detail in counts.get(name) or counts.get(other_spelling) or ():
        if (modality := detail.get("modality")) in _MEDIA:
            tokens[modality] = tokens.get(modality, 0) + count_of(detail.get("tokenCount"))
    return tokens
