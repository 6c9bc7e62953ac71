"""The base class of every request, and of the objects inside one."""

from functools import cache
from typing import Any, Self

from pydantic import AliasChoices, BaseModel, ConfigDict, ValidationError, model_validator

from geminibridge.core import jsontext
from geminibridge.core.conversation import Json
from geminibridge.core.trace import note_names
from geminibridge.dialects.shared.wire.errors import FieldError


class Wire(BaseModel):
    """A JSON object that a caller sent. Types are strict, and a `null` counts as absent."""

    model_config = ConfigDict(strict=True, defer_build=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _normalize_object(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return _without_nulls(cls.normalize(_without_nulls(dict(value))))

    @classmethod
    def normalize(cls, fields: Json) -> Json:
        """Rearranges the fields before validation, for an object that has several layouts."""
        return fields

    @classmethod
    def read(cls, body: Json) -> Self:
        """Validates a whole body, and notes the fields that it ignores. Raises InvalidRequest."""
        try:
            request = cls.model_validate(body)
        except ValidationError as error:
            raise FieldError.from_error(error).to_invalid_request() from None
        keeps_unknown_fields = request.model_extra is not None
        if not keeps_unknown_fields:
            unknown = body.keys() - _accepted_names(cls)
            ignored = [name for name in unknown if body[name] is not None]
            note_names("Fields that have no effect", ignored)
        return request


def _without_nulls(fields: Json) -> Json:
    return jsontext.without_nulls(fields) if None in fields.values() else fields


@cache
def _accepted_names(model: type[Wire]) -> frozenset[object]:
    """Returns every name that a model reads a field under."""
    names: list[object] = []
    for name, field in model.model_fields.items():
        if isinstance(field.validation_alias, AliasChoices):
            names += field.validation_alias.choices
        else:
            names.append(field.validation_alias or name)
    return frozenset(names)
