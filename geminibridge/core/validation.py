"""Words pydantic's errors for people."""

import re

from pydantic_core import ErrorDetails

_RULES = {
    **dict.fromkeys(("model_type", "dict_type"), "must be an object"),
    **dict.fromkeys(("too_short", "string_too_short"), "must not be empty"),
    "missing": "is required",
    "float_parsing": "must be a plain number, such as 5 or 0.50",
    "int_parsing": "must be a plain whole number, such as 20",
    "bool_parsing": "must be true or false",
}


def broken_rule(error: ErrorDetails) -> str:
    """Words an error to follow the field's name. It never quotes the value."""
    if rule := _RULES.get(error["type"]):
        return rule
    if error["type"] == "value_error":
        return error["msg"].removeprefix("Value error, ")
    rule = re.sub(r"^\w+ should", "must", error["msg"]).replace(" after validation", "")
    return re.sub(r"valid (tuple|frozenset)", "valid list", rule)
