"""Translates an upstream's refusal, once, into the bridge's own errors."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from geminibridge.core import jsontext
from geminibridge.core.errors import (
    BridgeError,
    ContextTooLong,
    CutOff,
    DailyQuotaSpent,
    EmptyAnswer,
    InvalidRequest,
    KeyRefused,
    ModelError,
    ModelForbidden,
    ModelNotFound,
    NoCapacity,
    Overloaded,
    UnexplainedRateLimit,
    UnknownFile,
    UpstreamRateLimited,
)
from geminibridge.core.events import FinishReason

_BAD_KEY = re.compile(r"API_KEY_INVALID|API key (not valid|expired)", re.IGNORECASE)
_ABOUT_THE_KEY = re.compile(
    r"API_KEY_|SERVICE_DISABLED|CONSUMER_|suspended|leaked|unregistered callers"
    r"|been used in project"
)
_UNKNOWN_FILE = re.compile(r"permission to access the File|CachedContent not found")
_TOO_LONG = re.compile(
    r"exceeds the maximum number of tokens|context.(length|size|window)|prompt is too long"
    r"|only supports up to \d+",
    re.IGNORECASE,
)
_TOKENS_AND_LIMIT = re.compile(
    r"(\d{1,12})(?:\) exceeds the maximum| tokens >| but model only supports)\D+(\d{1,12})"
)
_ACCOUNT_PROBLEM = re.compile(r"FAILED_PRECONDITION")
_DAILY_QUOTA = re.compile(r"PerDay|daily quota", re.IGNORECASE)
_NO_QUOTA = re.compile(r"limit:\s*0(?!\d|\.\d)")
_NO_MONEY = re.compile(
    r"spend(ing)?.?(cap|limit)|credits are depleted|insufficient_quota|credit balance",
    re.IGNORECASE,
)
_DISABLED = re.compile(r"PUP_LIMITED_DISABLED|TOS_VIOLATION|CONSUMER_SUSPENDED")
_REGION = re.compile(r"location is not supported|not available in your (country|region)")
_RETRY_DELAY = re.compile(r'(?:"retryDelay"\W+|retry (?:after|in) )(\d+(?:\.\d+)?)(ms|s)', re.I)
_DEFAULT_WAIT = 60
_UNTIL_SOMEONE_ACTS = 3600
_DAY = 24 * 3600
_OVERLOAD_WAIT = 5
_NO_CAPACITY = re.compile(r"resource (has been )?exhausted", re.IGNORECASE)


def from_refusal(who: str, status: int, text: str, retry_after: float | None = None) -> BridgeError:
    """Turns an upstream's refusal into the bridge's own error.

    `text` is the reply's body, or only its message where the CLI passes on no more.
    """
    error = _classified(who, status, text, retry_after)
    error.upstream_body = text
    return error


def _classified(who: str, status: int, text: str, retry_after: float | None) -> BridgeError:
    reason, cause = reason_in(text) or f"status {status}.", f"the upstream answered {status}"
    if error := _account_problem(who, status, text, reason):
        return error
    if status == 403 and _UNKNOWN_FILE.search(text):
        return UnknownFile(f"{who} refused the request: {reason}")
    if status == 403 and not _ABOUT_THE_KEY.search(text):
        return ModelForbidden(f"{who} does not let these credentials use this model: {reason}")
    if status in (401, 403) or (status == 400 and _BAD_KEY.search(text)):
        return KeyRefused(f"{who} refused the bridge's credentials: {reason}")
    if status == 429:
        return _rate_limit(who, text, reason, retry_after)
    if status in (503, 529):
        return Overloaded(
            f"{who} failed: {reason} Try again.", cause=cause, retry_after=_OVERLOAD_WAIT
        )
    if status == 404:
        return ModelNotFound(f"{who} does not serve this model: {reason}", param="model")
    if status in (400, 413, 422) and not _ACCOUNT_PROBLEM.search(text):
        if _TOO_LONG.search(text):
            return _too_long(who, reason, cause)
        return InvalidRequest(f"{who} refused the request: {reason}", cause=cause)
    if status >= 500 or status in (408, 409, 499):
        return ModelError(f"{who} failed: {reason} Try again.", cause=cause, retryable=True)
    return ModelError(
        f"{who} refused: {reason} Check the account and the provider's address.", cause=cause
    )


def _too_long(who: str, reason: str, cause: str) -> ContextTooLong:
    # Clients that read no error code shorten their history when they find these words.
    error = ContextTooLong(
        f"{who} refused the request, as it exceeds the context window: {reason}", cause=cause
    )
    if stated := _TOKENS_AND_LIMIT.search(reason):
        error.tokens_and_limit = int(stated[1]), int(stated[2])
    return error


def _rate_limit(who: str, text: str, reason: str, retry_after: float | None) -> BridgeError:
    """Tells apart the things that a 429 can mean."""
    if _DAILY_QUOTA.search(text):  # the delay that comes with it means nothing
        reset = _next_pacific_midnight()
        return DailyQuotaSpent(
            f"{_without_delay(reason)} The daily quota is spent. It resets at "
            f"{reset.astimezone():%Y-%m-%d %H:%M}, local time. Until then, ask for another model, "
            "or set FALLBACK_MODELS.",
            retry_after=reset.timestamp() - time.time(),
        )
    if stated := _RETRY_DELAY.search(text):
        retry_after = float(stated[1]) / (1000 if stated[2] == "ms" else 1)
    if retry_after is not None or "QuotaFailure" in text:
        wait = _DEFAULT_WAIT if retry_after is None else min(retry_after, _DAY)
        return UpstreamRateLimited(reason, retryable=True, retry_after=wait)
    if _NO_CAPACITY.search(reason):
        return NoCapacity(f"{who} has no capacity just now: {reason}", retry_after=_OVERLOAD_WAIT)
    return UnexplainedRateLimit(reason, retryable=True, retry_after=_DEFAULT_WAIT)


def _next_pacific_midnight() -> datetime:
    tomorrow = datetime.now(ZoneInfo("America/Los_Angeles")) + timedelta(days=1)
    return tomorrow.replace(hour=0, minute=0, second=0, microsecond=0)


def _without_delay(reason: str) -> str:
    return re.sub(r" Please retry in \S+", "", reason)


def _account_problem(who: str, status: int, text: str, reason: str) -> BridgeError | None:
    """Recognises a failure that no retry mends, whatever its status and retry delay."""
    if _DISABLED.search(text):
        return KeyRefused(
            f"{who} has disabled this account or project: {reason} Look for its notice in your "
            "email or its console, or use another project's key.",
            cause="the account is disabled",
        )
    if _REGION.search(text):
        return ModelError(
            f"{who} does not serve this region: {reason} Use Vertex AI, with "
            "GOOGLE_GENAI_USE_VERTEXAI=true, or turn off a VPN or proxy that is elsewhere.",
            cause="the region is not supported",
        )
    if status in (400, 402, 403, 429, 499) and _NO_MONEY.search(reason + text * (status == 429)):
        advice = "Raise the spending cap, or add credit, in the account's billing settings."
        cause = "the account's spending cap is reached"
    elif status in (429, 499, 503) and _NO_QUOTA.search(text):
        advice = (
            "This key has no quota at all for this model; Pro models have no free tier. Turn on "
            "billing, or ask for a Flash model. PRO_MODEL sets which model answers to gpt-4o."
        )
        cause = "the key has no quota for this model"
        reason = _without_delay(reason)
    else:
        return None
    return UpstreamRateLimited(f"{reason} {advice}", cause=cause, retry_after=_UNTIL_SOMEONE_ACTS)


def finish_reason(who: str, stated: str, known: Mapping[str, FinishReason]) -> FinishReason:
    """Translates an upstream's finish reason.

    No reason, or one that is not known to be an ending, is a failure.
    """
    if not stated:
        raise CutOff
    if stated not in known:
        name = re.sub(r"\W", "", stated)[:60]
        if error := _account_problem(who, 200, name, f"It ended with {name}."):
            raise error
        raise EmptyAnswer(f"{who} gave up with {name}. Try again.", cause=f"it ended with {name}")
    return known[stated]


def reason_in(text: str) -> str:
    """Returns the message in an error body, as a sentence. One body may be nested in another."""
    found: object = text
    for _ in range(8):
        if isinstance(found, str):
            try:
                text, found = found, jsontext.parse(found)
            except ValueError:
                text = str(found)
                break
        elif isinstance(found, list) and found:
            found = found[0]
        elif isinstance(found, dict):
            found = found.get("error") or found.get("message") or found.get("detail")
    reason = " ".join(text.split())
    reason = reason if len(reason) <= 1000 else reason[:1000].rpartition(" ")[0]
    return reason if not reason or reason.endswith((".", "!", "?")) else f"{reason}."


@contextmanager
def expecting_shape(who: str) -> Iterator[None]:
    """Blames the upstream, and not the bridge, for a reply that has an odd shape."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError):
        raise ModelError(
            f"{who} sent a reply that the bridge cannot read. Check the provider's type and "
            "address."
        ) from None


def text_of(value: object) -> str:
    if not isinstance(value, str | None):
        raise TypeError
    return value or ""


def count_of(value: object) -> int:
    return value if isinstance(value, int) and 0 <= value < 2**40 else 0
