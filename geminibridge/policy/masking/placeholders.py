"""The form of a placeholder. Models copy a plain identifier better than <…> or ${…}."""

import hmac
import re

_PREFIX = "SECRET_MASKED_"
_SUFFIX = "_USE_AS_IS"  # it tells the model what to do, and shows where the id ends
_ID_LENGTH = 12
PLACEHOLDER = re.compile(rf"{_PREFIX}[0-9a-f]{{{_ID_LENGTH}}}{_SUFFIX}")
_ANY_PLACEHOLDER = f"{_PREFIX}{'0' * _ID_LENGTH}{_SUFFIX}"
# What is left of one that was cut, respelled or made up. Markdown may escape its underscores.
_REMAINS = re.compile(
    r"SECRET\\?_MASKED(?:\\?\w)*+|(?i:secret[\\_ -]{0,2}+masked[\\_ -]{0,2}+[0-9a-f]{6,}+\w*+)"
    r"|_USE\\?_AS\\?_IS|(?<=[0-9a-f]{4})_use_as_is"
)
_ID = re.compile(rf"(?<![0-9A-Za-z])[0-9a-fA-F]{{{_ID_LENGTH}}}(?![0-9A-Za-z])")


def placeholder_for(value: str, key: bytes) -> str:
    """Is the same in every turn, and without the key tells nothing of the value."""
    digest = hmac.digest(key, value.encode(), "sha256")
    return f"{_PREFIX}{digest.hex()[:_ID_LENGTH]}{_SUFFIX}"


def start_of_unfinished(text: str, earliest: int) -> int:
    """Returns where the end of a text could still become a placeholder, or else its length."""
    start = text.find(_PREFIX[0], max(earliest, len(text) - len(_ANY_PLACEHOLDER) + 1))
    while start >= 0:
        if PLACEHOLDER.fullmatch(text[start:] + _ANY_PLACEHOLDER[len(text) - start :]):
            return start
        start = text.find(_PREFIX[0], start + 1)
    return len(text)


def remains_in(text: str) -> set[str]:
    """Returns whatever in a text has the look of a placeholder, whole or damaged."""
    lowered = text.lower()
    if "masked" not in lowered and "_use" not in lowered:  # much quicker than the pattern
        return set()
    return set(_REMAINS.findall(text))


def placeholders_by_id_in(text: str) -> dict[str, str]:
    """Returns each word that could be an id alone, with the placeholder that would have it."""
    return {word: f"{_PREFIX}{word.lower()}{_SUFFIX}" for word in _ID.findall(text)}
