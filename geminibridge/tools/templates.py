"""Fills in the placeholders, such as <URL>, of a tool's description."""

import json
import re
from collections.abc import Mapping
from typing import Any

_PLACEHOLDER = re.compile(r"<[A-Z_]+>")


def render(template: Any, values: Mapping[str, Any]) -> Any:
    """Fills in placeholders at any depth. One that stands alone keeps its value's type."""
    match template:
        case dict():
            return {
                render_text(key, values): render(item, values) for key, item in template.items()
            }
        case list():
            return [render(item, values) for item in template]
        case str() if template in values:
            return _value_of(template, values)
        case str():
            return _PLACEHOLDER.sub(lambda match: _to_text(_value_of(match[0], values)), template)
    return template


def render_text(template: Any, values: Mapping[str, Any]) -> str:
    return _to_text(render(template, values))


def render_texts(templates: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, str]:
    return {name: render_text(template, values) for name, template in templates.items()}


def _value_of(placeholder: str, values: Mapping[str, Any]) -> Any:
    """A value that is costly to find comes as a function."""
    value = values[placeholder]
    return value() if callable(value) else value


def _to_text(value: Any) -> str:
    """Writes anything but a string as JSON, which does the escaping."""
    return value if isinstance(value, str) else json.dumps(value)
