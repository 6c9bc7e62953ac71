"""Lets answers pay for retries, so that a busy key is probed often and a free one seldom."""

from dataclasses import dataclass

from geminibridge.core.learned import LearnedState, Scope

_ANSWERS_FOR_A_RETRY = 5
_MAX_RETRIES = 60
_LIFETIME = 3600  # seconds after the last change


@dataclass(frozen=True)
class _Answers:
    """A lesson: so many answers have not yet paid for a retry."""

    count: int


class RetryBudget:
    def __init__(self, learned: LearnedState, model: str | None) -> None:
        self._learned = learned
        self._scope = Scope(model)

    @property
    def has_retry(self) -> bool:
        return self._answers >= _ANSWERS_FOR_A_RETRY

    def add_answer(self) -> None:
        self._set(min(self._answers + 1, _MAX_RETRIES * _ANSWERS_FOR_A_RETRY))

    def spend(self) -> None:
        self._set(max(self._answers - _ANSWERS_FOR_A_RETRY, 0))

    @property
    def _answers(self) -> int:
        answers = self._learned.get(_Answers, self._scope)
        return answers.count if answers else 0

    def _set(self, answers: int) -> None:
        self._learned.remember(_Answers(answers), self._scope, _LIFETIME)
