"""Every failure that a caller can be told about, each with its code and its HTTP status.

BridgeError
├── Denied                  MissingAuth, MalformedAuth, InvalidToken, HostNotAllowed, ...
├── RateLimited, BudgetExceeded, BudgetHeld
├── InvalidRequest          MissingParameter, ModelNotFound, ContextTooLong, NotFound, ...
├── UnknownRefusal
├── UpstreamRateLimited     DailyQuotaSpent, NoQuota, UnexplainedRateLimit
├── ModelError              SetupError, KeyRefused, Unreachable, CutOff, WorkerLost, ...
├── Unavailable             NoUsableKey, ShuttingDown, TooManyConnections
└── TimedOut                QueueTimedOut
"""

from typing import ClassVar, Literal

# Another key may do better. This one is no good for this request, for this client's requests of
# the same kind, for anyone's requests of that kind to this model, or at all.
KeyFailureScope = Literal["request", "client", "model", "key"] | None
# Seconds. Some clients sleep for whatever delay they are told, and show nothing meanwhile.
_LONGEST_WAIT_FOR_A_CLIENT = 300


class BridgeError(Exception):
    """A failure that a caller can be told about.

    `message` is for the caller, and may quote the caller or the upstream.

    `cause` is for the log, so it holds only the bridge's own words. `retryable` says that the same
    request may succeed later. The engine itself retries only a retryable `ModelError`.

    The engine edits an error in place, so never raise one instance twice.
    """

    code: ClassVar[str] = "internal_error"
    status: ClassVar[int] = 500
    may_be_billed: ClassVar[bool] = False  # the upstream may have worked, and not said how much
    message = "The bridge hit a bug. Its log has the details under this request's id."
    cause = ""
    retryable = False
    key_failure_scope: KeyFailureScope = None
    key_advice = ""  # what mends a refused key, if correcting it will not

    def __init__(
        self,
        message: str | None = None,
        *,
        cause: str | None = None,
        param: str | None = None,
        retryable: bool | None = None,
        retry_after: float | None = None,
    ) -> None:
        self.message = message or self.message
        super().__init__(self.message)
        self.cause = cause or self.cause or self.code.replace("_", " ")
        self.param = param
        self.retryable = self.retryable if retryable is None else retryable
        self.retry_after = retry_after
        # Set by a provider that has removed the cause, so that the next attempt need not wait.
        self.retry_at_once = False
        self.refused_fields: frozenset[str] = frozenset()  # that the next attempt leaves out
        self.upstream_body = ""  # of the refusal that caused it, for callers in that API

    @property
    def is_final(self) -> bool:
        """Says whether a client should stop, and not wait to send the request again."""
        return not self.retryable or (self.retry_after or 0) > _LONGEST_WAIT_FOR_A_CLIENT


class Denied(BridgeError):
    status = 401


class MissingAuth(Denied):
    code = "missing_auth_header"
    message = "Missing authorization header"


class MalformedAuth(Denied):
    code = "invalid_auth_header"
    message = "Invalid authorization header format"


class InvalidToken(Denied):
    code = "invalid_token"
    message = "Invalid bearer token"


class HostNotAllowed(Denied):
    code = "host_not_allowed"
    status = 403
    message = "This Host header is not allowed. Use 127.0.0.1, or add the name to ALLOWED_HOSTS."


class OriginNotAllowed(Denied):
    code = "origin_not_allowed"
    status = 403
    message = "This Origin is not allowed. If you trust it, add it to ALLOWED_ORIGINS."


class RateLimited(BridgeError):
    code = "rate_limit_exceeded"
    status = 429
    retryable = True
    message = "Rate limit exceeded. Please try again later."


class TooManyDenials(RateLimited):
    """The token was missing or wrong, and that has happened too often."""


class BudgetExceeded(BridgeError):
    code = "budget_exceeded"
    status = 429


class BudgetHeld(BridgeError):
    """Requests that are still running hold what is left of a cap."""

    code = "budget_held"
    status = 429
    retryable = True


class InvalidRequest(BridgeError):
    code = "invalid_request"
    status = 400


class MissingParameter(InvalidRequest):
    code = "missing_parameter"


class ModelNotFound(InvalidRequest):
    code = "model_not_found"
    status = 404


class ContentFiltered(InvalidRequest):
    """The upstream's filters blocked an answer, on a route that has no finish reason."""

    code = "content_policy_violation"
    cause = "the upstream's filters blocked it"


class ContextTooLong(InvalidRequest):
    code = "context_length_exceeded"
    tokens_and_limit: tuple[int, int] | None = None  # if the upstream stated both


class ModelNotPriced(InvalidRequest):
    code = "model_not_priced"


class NotFound(InvalidRequest):
    code = "not_found"
    status = 404


class PreviousResponseNotFound(InvalidRequest):
    code = "previous_response_not_found"


class ThreadNotFound(InvalidRequest):
    code = "thread_not_found"
    status = 404


class UnsupportedEncoding(InvalidRequest):
    code = "unsupported_encoding"
    status = 415


class WebSocketRefused(Denied):
    code = "websocket_not_supported"
    status = 426
    message = "WebSockets are not supported, so neither is a Live API. Use HTTP, with stream: true."


class MethodNotAllowed(InvalidRequest):
    code = "method_not_allowed"
    status = 405


class ClientTimedOut(InvalidRequest):
    code = "client_timeout"
    status = 408


class RequestTooLarge(InvalidRequest):
    code = "request_too_large"
    status = 413


class RetryIsUseless(InvalidRequest):
    """Stands for a lasting refusal, to a tool that takes no other status as final."""

    code = "retry_is_useless"


class UnknownRefusal(BridgeError):
    """The upstream gave a code that the bridge does not know. It says nothing of other requests."""

    code = "upstream_refused"
    status = 400
    cause = "the upstream gave an unknown error code"


class UpstreamRateLimited(BridgeError):
    code = "upstream_rate_limit"
    status = 429
    cause = "the upstream's quota is used up"
    key_failure_scope: KeyFailureScope = "model"
    state = "over quota"  # of a model on that key
    is_free_tier = False
    tokens_a_minute: int | None = None  # the quota that was passed, if it is on input


class DailyQuotaSpent(UpstreamRateLimited):
    cause = "the daily quota is spent"
    state = "out for the day"


class NoQuota(UpstreamRateLimited):
    cause = "the model is not on this key"
    state = "not on this key"


class UnexplainedRateLimit(UpstreamRateLimited):
    """A 429 that names no quota and no delay, so there is nothing to wait for."""

    key_failure_scope: KeyFailureScope = "client"


class SearchRefused(UnexplainedRateLimit):
    """The key is still good for requests that do not search."""

    cause = "the key may not search"
    key_failure_scope = "request"


class ModelError(BridgeError):
    code = "model_error"


class SetupError(ModelError):
    """The bridge cannot run as configured. The message is one line, with the fix.

    It stops a command. Settings files are also read again while serving, so a caller can meet one.
    """

    cause = "a setting is missing or wrong"


class CannotStart(SetupError):
    """A program that a provider needs is missing or unfit. Anyone may be told the cause."""

    def __init__(self, cause: str, advice: str) -> None:
        sentence = cause.replace("the ", "The ", 1) if cause.startswith("the ") else cause
        super().__init__(f"{sentence}. {advice}", cause=cause)


class KeyCommandFailed(SetupError):
    """Its message is safe to show to anyone."""

    cause = "the command that prints the key failed"


class KeyRefused(ModelError):
    cause = "the upstream refused the key"
    key_failure_scope = "key"


class InvalidKey(KeyRefused):
    """The upstream has said with a typed reason that the key is no key at all."""


class Forbidden(ModelError):
    """The key may not use the model, or something else that this request names."""

    cause = "the key may not use what the request names"
    key_failure_scope = "request"


class UnknownFile(Forbidden):
    """A file or a cache is someone else's, or does not exist. The key is as good as before."""

    code = "unknown_file"
    status = 403
    cause = "a file or cache is unknown"


class Unreachable(ModelError):
    code = "upstream_unreachable"
    status = 502
    may_be_billed = True  # if the request had left


class StaleConnection(Unreachable):
    """A reused connection was dropped. The provider has closed its other idle ones."""

    cause = "a reused connection was dropped"


class Overloaded(ModelError):
    """The upstream has no capacity just now, for anyone."""

    retryable = True
    cause = "the upstream is overloaded"
    is_from_the_upstream = True  # False if the circuit breaker held the request back


class NoCapacity(Overloaded):
    """The same, where the upstream said it with a 429."""

    code = "upstream_rate_limit"
    status = 429


class CutOff(ModelError):
    retryable = True
    may_be_billed = True
    message = "The upstream's answer was cut off. Try again."
    cause = "the answer was cut off"


class EmptyAnswer(ModelError):
    retryable = True
    may_be_billed = True
    message = "The model gave an empty answer. Try again."
    cause = "the answer was empty"


class DamagedPlaceholder(ModelError):
    code = "damaged_placeholder"
    status = 502
    may_be_billed = True
    cause = "a tool call held a damaged or unknown placeholder"
    message = (
        "The model called a tool with a masked secret's placeholder that is damaged, or whose "
        "value the bridge no longer holds. The call was withheld, since it could have overwritten "
        "the real secret. Have the tool read the secret again, and ask once more."
    )


class AnswerTooLarge(ModelError):
    code = "answer_too_large"
    status = 502
    may_be_billed = True
    message = (
        "The answer grew past what the bridge holds in memory, so the bridge hung up on the "
        "upstream. Ask for less, or set a cap on output tokens."
    )


class WorkerLost(ModelError):
    retryable = True
    may_be_billed = True
    cause = "the worker process ended"


class Unavailable(BridgeError):
    status = 503


class NoUsableKey(Unavailable):
    code = "no_usable_key"


class SpendingUnknown(Unavailable):
    code = "spending_unknown"


class StateBusy(Unavailable):
    """Another program has locked a file in the state folder. Nothing is wrong with the file."""

    code = "state_busy"
    retryable = True
    may_be_billed = True  # if it came after a send


class ShuttingDown(Unavailable):
    code = "shutting_down"
    retryable = True
    message = "The bridge is shutting down. Send the request again once it is back."


class TooManyConnections(Unavailable):
    code = "too_many_connections"
    retryable = True


class TimedOut(BridgeError):
    code = "timeout"
    status = 504
    may_be_billed = True


class QueueTimedOut(TimedOut):
    code = "queue_timeout"
    retryable = True  # nothing was sent


class StopGeneration(Exception):
    """No failure: it is raised through a provider, to hang up once the answer is complete."""

    def __init__(self, reason: Literal["stop", "length"]) -> None:
        self.reason = reason


def is_outage(error: BridgeError | None) -> bool:
    """Says whether the upstream itself is failing: it is out of reach, or answers with errors.

    The other subclasses of ModelError are about one request, a key, or this machine.
    """
    return type(error) is ModelError or isinstance(error, Unreachable | Overloaded | CutOff)
