"""Spaces out the sends to a model that is overloaded, until one of them is answered.

A breaker opens at an overload, and closes at the model's next output to any request of that kind.
While it is open, one probe is sent after each pause. It holds only the requests that were refused
themselves, and those of a client that is refused repeatedly.
"""

from collections import Counter
from dataclasses import dataclass, field

from geminibridge.core.clock import now
from geminibridge.core.learned import LearnedState, Scope
from geminibridge.engine.retry_budget import RetryBudget

# Shares of a request's allowance. There are few, since a refused send may count against a day's
# quota. They leave time for the last probe's answer, before the others give up.
PAUSES = (0.01, 0.1, 0.25, 0.5)
_PAID_PAUSE = 3  # seconds, while the model's budget has a retry
_SHORTEST_PROBE = 2  # seconds without a refusal, after which a probe counts as admitted
_REFUSALS_THAT_HOLD_A_CLIENT = 2  # of different requests
_LIFETIME = 300  # seconds after the last refusal


@dataclass
class _OpenCircuit:
    """A lesson: the model has refused this kind of request, and has answered none since."""

    pauses_taken: int = 0
    paused_until: float = 0
    refused_at: float = 0
    refusal_took: float = 0  # seconds
    probe_admitted_at: float | None = None  # while a probe is out: unless it is refused by then
    refused_requests: Counter[str | None] = field(default_factory=Counter)  # by client
    refused_sends: Counter[str | None] = field(default_factory=Counter)  # by client


class CircuitBreaker:
    """One request's view of the breaker for its model and its traits."""

    def __init__(self, learned: LearnedState, request: Scope) -> None:
        self._learned = learned
        self._client = request.client
        self._scope = request._replace(client=None)
        self._budget = RetryBudget(learned, request.model)

    @property
    def holds_new_requests(self) -> bool:
        """Says whether a request of this client waits, though it has not been refused itself."""
        circuit = self._circuit
        if not circuit or circuit.refused_requests[self._client] < _REFUSALS_THAT_HOLD_A_CLIENT:
            return False
        return not _is_probe_admitted(circuit)

    @property
    def refusals_of_client(self) -> int:
        circuit = self._circuit
        return circuit.refused_sends[self._client] if circuit else 0

    def seconds_until_turn(self) -> float:
        """Returns the time until this request may be sent, as a probe or behind one."""
        circuit = self._circuit
        if not circuit:
            return 0
        if circuit.probe_admitted_at is not None:
            return max(circuit.probe_admitted_at - now(), 0)
        probe_at = circuit.paused_until
        if self._budget.has_retry:
            probe_at = min(probe_at, circuit.refused_at + _PAID_PAUSE)
        return max(probe_at - now(), 0)

    def take_turn(self) -> bool:
        """Lets the request go, now that its turn has come. Returns whether it is the probe."""
        circuit = self._circuit
        if not circuit or circuit.probe_admitted_at is not None:
            return False
        if now() < circuit.paused_until:
            self._budget.spend()
        circuit.probe_admitted_at = now() + max(_SHORTEST_PROBE, 2 * circuit.refusal_took)
        return True

    def on_overload(self, sent_at: float, allowance: float, *, is_first: bool) -> None:
        """Opens the breaker. `is_first` says that this request was not refused before."""
        circuit = self._circuit or _OpenCircuit()
        if sent_at >= circuit.paused_until:  # or else the pause already answers this overload
            share = PAUSES[min(circuit.pauses_taken, len(PAUSES) - 1)]
            circuit.pauses_taken += 1
            circuit.paused_until = now() + share * allowance
        if not circuit.refused_sends[self._client]:
            # The long pause so far may be due to other clients' requests alone.
            circuit.paused_until = min(circuit.paused_until, now() + PAUSES[0] * allowance)
        circuit.refused_at = now()
        circuit.refusal_took = now() - sent_at
        circuit.probe_admitted_at = None
        circuit.refused_sends[self._client] += 1
        if is_first:
            circuit.refused_requests[self._client] += 1
        self._learned.remember(circuit, self._scope, max(_LIFETIME, allowance))

    def close(self) -> None:
        self._learned.forget(_OpenCircuit, self._scope)

    @property
    def _circuit(self) -> _OpenCircuit | None:
        return self._learned.get(_OpenCircuit, self._scope)


def _is_probe_admitted(circuit: _OpenCircuit) -> bool:
    return circuit.probe_admitted_at is not None and now() >= circuit.probe_admitted_at
