"""What an attempt costs: an estimate before it leaves, and the final figure when it has ended."""

from dataclasses import dataclass, replace
from datetime import datetime

from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Sampling
from geminibridge.core.events import Usage
from geminibridge.core.records import AttemptRecord

_TYPICAL_OUTPUT_TOKENS = 1000
_TYPICAL_VIDEO_TOKENS = 58_000  # ten seconds at 720p


@dataclass(frozen=True, slots=True)
class Forecast:
    """What an attempt is likely to use."""

    input_tokens: int = 0
    output_tokens: int = 0
    unseen_output_tokens: int = 0  # that is billed even if the attempt ends before any shows
    runs_on_when_cut: bool = False  # the upstream finishes the answer, and bills all of it
    may_search: bool = False
    token_hours: float = 0  # of keeping a cache


def likely_output_tokens(sampling: Sampling) -> int:
    return min(sampling.max_tokens or _TYPICAL_OUTPUT_TOKENS, _TYPICAL_OUTPUT_TOKENS)


class CostMeter:
    """Sets one attempt's `cost` and `charge`, from its counts and what else is known of it."""

    def __init__(self, record: AttemptRecord, facts: ModelFacts, forecast: Forecast) -> None:
        self.record = record
        self.forecast = forecast
        self.price_factor = 1.0  # of the service tier that answered
        self.seen_output_tokens = 0  # an estimate
        self.was_cut = False  # by the bridge, at a stop sequence or a cap
        self.was_refused = False  # the upstream did no work
        self._facts = facts

    @property
    def has_shown_work(self) -> bool:
        return self.record.usage is not None or self.seen_output_tokens > 0

    @property
    def lacks_input_count(self) -> bool:
        """Says whether the upstream may bill input that it has not counted."""
        usage = self.record.usage
        is_counted = usage is not None and usage.input > 0
        return self.record.is_sent and not self.was_refused and not is_counted

    def usage_for_caller(self) -> Usage:
        """Returns the counts, with estimates for those that the bridge's own hang-up cut off."""
        usage = self.record.usage or Usage()
        if not self.was_cut:
            return usage
        return replace(
            usage,
            input=usage.input or self.forecast.input_tokens,
            output=usage.output or self.seen_output_tokens,
        )

    def price_booking(self) -> None:
        self._estimate(_round_up(self.forecast.input_tokens), self.forecast.output_tokens)

    def price_final(self) -> None:
        """Sets the cost from the counts, and the charge from an estimate where they are lacking.

        Hanging up before the counts come must not be a way around a cap.
        """
        record = self.record
        if self.was_refused or not record.is_sent:
            record.usage = Usage()
            record.cost = None
            record.charge = 0
            return
        counted = record.usage or Usage()
        record.cost = self._cost_of(counted) if counted != Usage() else None
        record.charge = record.cost or 0
        ended_early = self.was_cut or record.outcome != "ok"
        counts_look_short = not counted.total or counted.output < self.seen_output_tokens // 2
        if ended_early or counts_look_short:
            output_tokens = self.seen_output_tokens + self.forecast.unseen_output_tokens
            if self.forecast.runs_on_when_cut and record.cause is None and ended_early:
                output_tokens = self.seen_output_tokens + self.forecast.output_tokens
            self._estimate(self.forecast.input_tokens, output_tokens)

    def _estimate(self, input_tokens: int, output_tokens: int) -> None:
        """Sets the charge from the counts so far, with a guess for each that is missing."""
        counted = self.record.usage or Usage()
        guess = self._guess_extras() if self.record.cause is None else Usage()
        video_tokens = counted.video_tokens or guess.video_tokens
        likely = replace(
            counted,
            input=counted.input or input_tokens,
            output=max(counted.output, output_tokens, video_tokens),
            video_tokens=video_tokens,
            token_hours=counted.token_hours or self.forecast.token_hours,
            pictures=counted.pictures or guess.pictures,
            searches=counted.searches or guess.searches,
        )
        self.record.charge = max(self._cost_of(likely) or 0, self.record.cost or 0)

    def _guess_extras(self) -> Usage:
        """Guesses what an attempt that has not failed is billed for, beside its text."""
        return Usage(
            video_tokens=_TYPICAL_VIDEO_TOKENS if self._facts.makes_video else 0,
            pictures=1 if "pictures" in self._facts.features else 0,
            searches=1 if self.forecast.may_search else 0,
        )

    def _cost_of(self, usage: Usage) -> float | None:
        cost = self._facts.cost(usage, datetime.fromtimestamp(self.record.time).astimezone())
        return None if cost is None else cost * self.price_factor


def _round_up(tokens: int) -> int:
    """Rounds by at most a sixteenth, so that the price of an estimate is mostly cached already."""
    step = 1 << max(tokens.bit_length() - 5, 0)
    return -(-tokens // step) * step
