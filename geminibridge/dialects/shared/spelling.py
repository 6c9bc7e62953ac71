"""Reads a part, an item or a tool with the shape that a table gives for its `type`.

Shapes nest: a message holds parts, and a tool's result holds parts again. The tables therefore
travel in pydantic's validation context, and a shape need not know which dialects are read with it.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, TypeVar

from pydantic import AliasChoices, Field, PlainValidator, TypeAdapter, create_model

from geminibridge.core.conversation import Json
from geminibridge.core.trace import note_names
from geminibridge.dialects.shared.wire import Wire, names_of

Shape = TypeVar("Shape", bound=Wire)
Shapes = Mapping[str, type[Wire]]


@dataclass(frozen=True)
class Spelling:
    """The shapes that a dialect reads, each under its `type`. A new kind is one more entry."""

    content: Shapes = field(default_factory=dict)  # parts that a tool's result may hold too
    results: Shapes = field(default_factory=dict)  # parts that are a tool's result
    other_parts: Shapes = field(default_factory=dict)
    items: Shapes = field(default_factory=dict)  # messages, and what may stand between them
    tools: Shapes = field(default_factory=dict)  # by a pattern, since some types end in a date
    is_earlier: bool = False  # what is being read comes before the newest message

    @cached_property
    def for_earlier(self) -> "Spelling":
        return replace(self, is_earlier=True)

    def validator(self, annotation: Any) -> PlainValidator:
        """Makes a request's field read `annotation` with these tables."""
        adapter = TypeAdapter[Any](annotation)
        return PlainValidator(
            lambda value: adapter.validate_python(value, strict=True, context=self)
        )


def combined(spellings: Sequence[Spelling], mixes: Sequence[type[Wire]]) -> Spelling:
    """Joins the tables, and puts each mix in the place of the shapes that it inherits from.

    Where two spellings have the same `type`, the earlier one counts.
    """
    # `mixed` returns a subclass of the class that it was given, so the shapes are two steps up.
    mix_of = {base: mix for mix in mixes for base in mix.__bases__[0].__bases__}
    tables: dict[str, Any] = {each.name: {} for each in fields(Spelling) if each.type is Shapes}
    for spelling in spellings:
        for name, table in tables.items():
            for kind, shape in getattr(spelling, name).items():
                table.setdefault(kind, mix_of.get(shape, shape))
    return Spelling(**tables)


def mixed(shape: type[Shape]) -> type[Shape]:
    """Makes a subclass of several shapes read each field under every name that they have for it."""
    bases = [base for base in shape.__bases__ if issubclass(base, Wire)]
    widened: dict[str, Any] = {}
    for name, info in shape.model_fields.items():
        names = [each for base in bases for each in names_of(base, name)]
        if len(set(names)) > 1:
            alias = AliasChoices(*dict.fromkeys(names))
            widened[name] = (info.rebuild_annotation(), Field(info.default, validation_alias=alias))
    return create_model(shape.__name__, __base__=shape, __module__=shape.__module__, **widened)


class Earlier(dict[str, Any]):
    """A message or an item, as it was sent, that comes before the newest one."""


class Dispensable(Wire):
    """A kind that becomes a note if it cannot be read, unless it is in the newest message.

    Clients resend their history, so an error there would end the conversation for good.
    """


class Refused(Dispensable):
    """A kind that the bridge knows and cannot pass on."""

    advice: ClassVar[str]
    type: str

    def neutral(self) -> NoReturn:
        raise ValueError(f"has the type {self.type!r}, which is not supported. {self.advice}")


def _supported(shapes: Shapes) -> str:
    return ", ".join(kind for kind, shape in shapes.items() if not issubclass(shape, Refused))


def _read(kind: str, value: Json, shapes: Shapes, spelling: Spelling) -> Any:
    if kind not in shapes:
        raise ValueError(f"has the type {kind[:40]!r}; the bridge supports {_supported(shapes)}")
    return shapes[kind].model_validate(value, context=spelling).neutral()


def _plain(content: str | list[Any], shapes: Shapes, role: Any = None) -> Json:
    """Makes a message or a text part, whichever the table reads."""
    if "message" in shapes:
        return {"type": "message", "role": role or "user", "content": content}
    return {"type": "text", "text": content}


def _as_plain(value: Json, shapes: Shapes) -> Json | None:
    """Turns a part or an item of an unknown type into text or a message, if it holds any."""
    held = value.get("text") or value.get("content") or value.get("output")
    if "message" in shapes and isinstance(held, str | list):
        return _plain(held, shapes, value.get("role"))
    if "text" in shapes and held:
        text = held if isinstance(held, str) else json.dumps(value, ensure_ascii=False)
        return _plain(text, shapes)
    return None


def by_type(
    table: Callable[[Spelling], Shapes], guess: Callable[[Json, Shapes], str] = lambda *_: ""
) -> PlainValidator:
    """Picks the shape by its `type`, or else by `guess`, and converts. A bare string is text."""

    def convert(value: Any, info: Any) -> Any:
        spelling = info.context.for_earlier if isinstance(value, Earlier) else info.context
        shapes = table(spelling)
        if isinstance(value, str) and "text" in shapes:
            value = {"type": "text", "text": value}
        if not isinstance(value, dict):
            raise ValueError("must be an object")
        kind = value.get("type") or guess(value, shapes)
        if isinstance(kind, str) and kind not in shapes and (plain := _as_plain(value, shapes)):
            note_names("Unknown types that were read for their text", [kind])
            kind, value = plain["type"], plain
        if not isinstance(kind, str):
            raise ValueError(f"has no type; the bridge supports {_supported(shapes)}")
        try:
            return _read(kind, value, shapes, spelling)
        except ValueError:
            if not (spelling.is_earlier and issubclass(shapes.get(kind, Refused), Dispensable)):
                raise
        note_names("Earlier parts that could not be read, and were replaced by a note", [kind])
        note = _plain(f"[Content of type {kind[:40]} was left out, as it cannot be read.]", shapes)
        return _read(note["type"], note, shapes, spelling)

    return PlainValidator(convert)
