"""Finds the optional fields that a refusal names, and reports those that are left out."""

import re
from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass

from geminibridge.core.conversation import Json, Sampling
from geminibridge.core.errors import ContentFiltered, ContextTooLong, InvalidRequest
from geminibridge.core.provider import AttemptContext
from geminibridge.core.trace import note_change, note_names

# The field is welcome, and the caller's value is not. That is for the caller to hear.
_BAD_VALUE = re.compile(
    r"^(?!.*too many states)"  # that refusal speaks of bounds, and means the schema's size
    r".*(\brange\b|must be (between|in|less|greater|at|from|[<>])|(?<!exclusive)(min|max)imum)",
    re.IGNORECASE,
)
_NO_EFFECT = {"presence_penalty": 0, "frequency_penalty": 0}  # many clients always send these


@dataclass(frozen=True)
class OptionalField:
    """Something that a request can do without, and the pattern of a refusal that names it."""

    name: str
    pattern: str
    # It is a limit of the model's that the catalog may overstate. A value out of range is then no
    # fault of the caller's.
    is_limit: bool = False
    quotes_caller: bool = False  # its refusal does, so no other field's name counts in that


@contextmanager
def retrying_without_refused(
    context: AttemptContext, sent: Iterable[OptionalField]
) -> Iterator[None]:
    """Surrounds a send. It marks a refusal that names a field in `sent` for a retry without it.

    `sent` is read only after a refusal.
    """
    try:
        yield
    except (ContextTooLong, ContentFiltered):
        raise
    except InvalidRequest as error:
        error.refused_fields = _fields_named_in(error.message, sent)
        error.retry_at_once = bool(error.refused_fields - context.refused_fields)
        raise


def _fields_named_in(message: str, sent: Iterable[OptionalField]) -> frozenset[str]:
    named = [field for field in sent if re.search(field.pattern, message, re.IGNORECASE)]
    if _BAD_VALUE.search(message):
        named = [field for field in named if field.is_limit]
    quoting = [field for field in named if field.quotes_caller]
    return frozenset(field.name for field in quoting or named)


def present_in(body: Json, fields: Iterable[OptionalField]) -> list[OptionalField]:
    return [field for field in fields if field.name in body]


def note_unsent(sampling: Sampling, *names: str) -> None:
    """Tells the owner which of these settings the caller gave, though the model takes none."""
    given = [name for name in names if getattr(sampling, name) not in (None, _NO_EFFECT.get(name))]
    note_names("Left out, as the model does not take them", given)


def note_task_unsent() -> None:
    note_change("The embeddings' task was left out, as the model has no task_prefixes.")


def without_refused(body: Json, refused: Set[str]) -> Json:
    """Returns a body without its nulls and its refused fields, and reports the latter."""
    stated = {name: value for name, value in body.items() if value is not None}
    note_names("Left out, as the upstream refuses them", stated.keys() & refused)
    return {name: value for name, value in stated.items() if name not in refused}
