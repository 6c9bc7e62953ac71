"""Reports an invalid value with its path in the request, as in messages[2].content[0].

Pydantic's models and plain functions both read requests, and each may call the other. Code that
finds a fault raises a ValueError whose text can follow the field's name, such as "holds no data".
The path is added on the way out: by pydantic for a model's fields, and by `inside` elsewhere.
"""

from dataclasses import dataclass, replace

from pydantic import ValidationError

from geminibridge.core.errors import InvalidRequest, MissingParameter
from geminibridge.core.validation import broken_rule


@dataclass
class FieldError(ValueError):
    """A rule that a value breaks, and the path to that value."""

    rule: str
    error_type: str  # pydantic's name for the kind of error
    path: tuple[str | int, ...] = ()

    @staticmethod
    def missing(name: str) -> "FieldError":
        return FieldError("is required", "missing", (name,))

    @staticmethod
    def from_error(error: ValueError) -> "FieldError":
        """Converts any ValueError. Of the several that pydantic may list, the first counts."""
        if isinstance(error, FieldError):
            return error
        if not isinstance(error, ValidationError):
            return FieldError(str(error), "value_error")
        first = error.errors(include_url=False, include_input=False)[0]
        raised_by_validator = first.get("ctx", {}).get("error")
        if isinstance(raised_by_validator, FieldError):
            return raised_by_validator.under(*first["loc"])
        return FieldError(broken_rule(first), first["type"], first["loc"])

    def under(self, *steps: str | int) -> "FieldError":
        """Returns the same error, with these steps at the start of its path."""
        return replace(self, path=(*steps, *self.path))

    def to_invalid_request(self) -> InvalidRequest:
        steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path]
        path = "".join(steps).removeprefix(".") or "The body"
        if self.error_type == "missing":
            return MissingParameter(f"Missing required parameter: {path}.", param=path)
        message = f"{path} {self.rule}."
        # The cause is logged, and a rule that is not pydantic's may quote the request.
        cause = f"{path} is not valid" if self.error_type == "value_error" else message
        return InvalidRequest(message, param=path, cause=cause)


class inside:  # it is used as a function is, but a class costs a third as much
    """Adds a field's name, or an index in a list, to the path of any ValueError in the block."""

    def __init__(self, step: str | int) -> None:
        self._step = step

    def __enter__(self) -> None:
        pass

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, ValueError):
            raise FieldError.from_error(error).under(self._step) from None
