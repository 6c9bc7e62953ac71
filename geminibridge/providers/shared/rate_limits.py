"""Tells apart the things that a 429 can mean. Its message quotes nobody, so all of it counts."""

import re
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from geminibridge.core.conversation import Json
from geminibridge.core.errors import (
    BridgeError,
    DailyQuotaSpent,
    NoCapacity,
    NoQuota,
    UnexplainedRateLimit,
    UpstreamRateLimited,
)
from geminibridge.providers.shared.error_bodies import Refusal

NO_CAPACITY = re.compile(r"resource (has been )?exhausted|high demand|overloaded", re.IGNORECASE)
_NO_MONEY = re.compile(r"spend(ing)?.?(cap|limit)|credits are depleted|credit balance", re.I)
_SPENDING_RATE = re.compile(r"spend-based rate limit|spending rate", re.IGNORECASE)
_DAILY = re.compile(r"PerDay|daily quota|per day", re.IGNORECASE)
_FREE_TIER = re.compile(r"free.?tier", re.IGNORECASE)
_NO_QUOTA = re.compile(r"limit:\s*0(?!\d|\.\d)")  # protobuf leaves a zero out of the details
_TOKEN_LIMIT = re.compile(r"(?:InputTokens|input_token)[^,\n]*, limit: ([1-9]\d{0,11})\b")
_TOKEN_LIMIT_IN_WORDS = re.compile(r"limit: ([1-9][\d,]{0,14}) input tokens per minute")

# Seconds to wait, where the upstream does not say:
OVERLOAD_WAIT = 5
_DEFAULT_WAIT = 60
_SPENDING_RATE_WAIT = 30
_SHORTEST_DAILY_DELAY = 300  # a shorter one is the rest of the minute, and means nothing


def says_no_allowance(message: str) -> bool:
    """Says whether a message is about money or quota, whatever status it came with."""
    return bool(_NO_MONEY.search(message) or _NO_QUOTA.search(message))


def no_money_error(message: str) -> UpstreamRateLimited:
    return UpstreamRateLimited(
        f"{message} Raise the spending cap, or add credit, in the account's billing settings.",
        cause="the account's spending cap is reached",
    )


def rate_limit_error(refusal: Refusal) -> BridgeError:
    message = refusal.message
    delay = refusal.delay
    if _SPENDING_RATE.search(message):
        wait = delay or _SPENDING_RATE_WAIT
        return UpstreamRateLimited(message, retryable=True, retry_after=wait)

    quota_names = " ".join(map(_quota_name, refusal.quotas)) or message
    quoted = f"{refusal.provider_name} said: " + re.sub(r" Please retry in \S+", "", message)
    token_limit = _lowest_token_limit(refusal)
    is_daily = _DAILY.search(quota_names) or (refusal.has_daily_code and not token_limit)
    names_a_quota = refusal.quotas or token_limit or "RATE_LIMIT_EXCEEDED" in refusal.codes
    error: UpstreamRateLimited
    if _NO_QUOTA.search(message):
        error = NoQuota(quoted)
    elif is_daily:
        is_believable = delay is not None and delay > _SHORTEST_DAILY_DELAY
        wait_for_day = delay if is_believable else _seconds_to_pacific_midnight()
        error = DailyQuotaSpent(quoted, retry_after=wait_for_day)
    elif not refusal.quotas and _NO_MONEY.search(message):
        return no_money_error(message)
    elif delay is not None or names_a_quota:
        wait = _DEFAULT_WAIT if delay is None else delay
        error = UpstreamRateLimited(message, retryable=True, retry_after=wait)
        error.tokens_a_minute = token_limit
    elif NO_CAPACITY.search(message):
        busy = f"{refusal.provider_name} has no capacity just now: {message}"
        return NoCapacity(busy, retry_after=OVERLOAD_WAIT)
    else:
        return UnexplainedRateLimit(message, retryable=True, retry_after=_DEFAULT_WAIT)
    error.is_free_tier = bool(_FREE_TIER.search(quota_names))
    return error


def _quota_name(quota: Json) -> str:
    return f"{quota.get('quotaId')} {quota.get('quotaMetric')}"


def _lowest_token_limit(refusal: Refusal) -> int | None:
    """Returns the quota on input tokens that was passed, if it is one."""
    lines = [f"{_quota_name(quota)}, limit: {quota.get('quotaValue')}" for quota in refusal.quotas]
    text = "\n".join(lines) or refusal.message
    limits = _TOKEN_LIMIT.findall(text) + _TOKEN_LIMIT_IN_WORDS.findall(text)
    return min((int(limit.replace(",", "")) for limit in limits), default=None)


def _seconds_to_pacific_midnight() -> float:
    tomorrow = datetime.now(ZoneInfo("America/Los_Angeles")) + timedelta(days=1)
    return tomorrow.replace(hour=0, minute=0, second=0, microsecond=0).timestamp() - time.time()
