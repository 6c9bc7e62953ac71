"""Keeps secrets out of everything that the bridge logs, shows or quotes."""

import hashlib
import re
from collections.abc import Iterable

REDACTED = "[redacted]"
# The owner's generated token and URL key, and upload addresses. In a conversation, that is a hash.
_GENERATED_SECRET = re.compile(r"(?<![0-9a-f])[0-9a-f]{48}(?![0-9a-f])")
# What an address can hold: a password, a bridge's /k/ secret, or an upstream's upload id.
_SECRET_IN_URL = re.compile(r"(?<=://)[^/\s@]+(?=@)|(?<=/k/)[^/\s\"']+|(?<=upload_id=)[^&\s\"']+")
_SECRET_FIELD_NAME = re.compile(r"(?i)authorization|cookie|password|secret|api.?key|(^|[_-])token$")
_KEY_LIKE = re.compile(r"[A-Za-z0-9]{25}|^AIza|^AQ\.|^sk-|^gb-")
_PATH_WORD = re.compile(r"(?:[A-Za-z][A-Za-z_.]{0,21}|v\d[a-z]{0,5}\d?)?")
MIN_KNOWN_LENGTH = 8  # a shorter value would blank ordinary words


def redact(text: str, known: Iterable[str] = ()) -> str:
    """Redacts the known secrets in a text, all that masking would, and the bridge's own forms."""
    # Here, since compiling the rules would slow every command, and few redact anything.
    from geminibridge.detection.finder import find_secrets, replace_findings

    for secret in known:
        if len(secret) >= MIN_KNOWN_LENGTH:
            text = text.replace(secret, REDACTED)
    text = replace_findings(text, find_secrets(text), lambda *_: REDACTED)
    return _SECRET_IN_URL.sub(REDACTED, _GENERATED_SECRET.sub(REDACTED, text))


def is_secret_field(name: str) -> bool:
    """Says whether a header or a field of this name is meant to hold a secret."""
    return bool(_SECRET_FIELD_NAME.search(name))


def may_be_secret(name: str) -> bool:
    """Says whether a caller's name for something could be a key, pasted into the wrong field."""
    return bool(_KEY_LIKE.search(name))


def path_without_secrets(path: str, known: Iterable[str]) -> str:
    """Returns a path with "…" for each part that is not a plain word.

    Generated secrets are longer than any word, but the owner may have chosen a short one.
    """
    for secret in known:
        path = path.replace(secret, "…")
    return re.sub("[^/:]+", _redact_path_segment, path)


def _redact_path_segment(segment: re.Match[str]) -> str:
    return segment[0] if _PATH_WORD.fullmatch(segment[0]) else "…"


def digest(secret: str | bytes) -> bytes:
    """Hashes a secret, so that the time that a comparison takes tells nothing of it."""
    raw = secret.encode(errors="replace") if isinstance(secret, str) else secret
    return hashlib.sha256(raw).digest()
