"""The one visitor for the text in Google's bodies and replies, in both of its APIs.

Within content, every string is text unless its field is known to be something else. So a kind of
part that Google adds later cannot slip past.
"""

from typing import Any

from geminibridge.core.conversation import Json
from geminibridge.core.rewriting import Rewrite, rewrite_file, rewrite_schema, rewrite_strings

# These names are in lower case with no underscores, so that they match both spellings.
_CONTENT = {"contents", "content", "input", "systeminstruction", "title", "displayname"}
_INNER_REQUESTS = {"requests", "generatecontentrequest"}
# The caller's or the model's own JSON, where no field's name has a meaning.
_ARGUMENTS = {"args", "arguments"}
_FREE_FORM = {"response", "result"}
_WITH_SCHEMAS = {"tools", "responseformat", "generationconfig"}
_PART_TYPES = ("text", "image", "audio", "video", "document")
_NOT_TEXT = {
    *("role", "type", "status", "language", "outcome", "mimetype"),
    *("id", "callid", "name", "signature", "thoughtsignature"),
    *("filedata", "uri", "videometadata", "mediaresolution", "resolution"),
}


def rewrite_body(body: Json, rewrite: Rewrite) -> Json:
    """Returns a copy of a request's body, with its content and its schemas rewritten."""
    rewritten = dict(body)
    for name, value in body.items():
        kind = _plain_name(name)
        if kind in _CONTENT:
            rewritten[name] = rewrite_content(value, rewrite)
        elif kind in _INNER_REQUESTS:
            rewritten[name] = _rewrite_inner_requests(value, rewrite)
        elif kind in _WITH_SCHEMAS:
            rewritten[name] = _rewrite_settings(value, rewrite)
    return rewritten


def rewrite_content(value: Any, rewrite: Rewrite, rewrite_argument: Rewrite | None = None) -> Any:
    """Returns a copy of a turn, a part, a step or a list of them, with its texts rewritten.

    `rewrite_argument` takes the place of `rewrite` in a function call.
    """
    if isinstance(value, str):
        return rewrite(value)
    if isinstance(value, list):
        return [rewrite_content(item, rewrite, rewrite_argument) for item in value]
    if not isinstance(value, dict):
        return value
    rewritten = dict(value)
    for name, item in value.items():
        kind = _plain_name(name)
        if kind == "data":
            mime_type = value.get("mimeType") or value.get("mime_type")
            if isinstance(item, str) and isinstance(mime_type, str):
                rewritten[name] = rewrite_file(mime_type, item, rewrite)
        elif kind in _ARGUMENTS:
            rewritten[name] = rewrite_strings(item, rewrite_argument or rewrite)
        elif kind in _FREE_FORM and not _is_list_of_parts(item):
            rewritten[name] = rewrite_strings(item, rewrite)
        elif kind not in _NOT_TEXT:
            rewritten[name] = rewrite_content(item, rewrite, rewrite_argument)
    return rewritten


def _rewrite_settings(value: Any, rewrite: Rewrite) -> Any:
    rewritten = rewrite_schema(value, rewrite)
    if isinstance(value, dict):
        for name in value.keys() & {"stopSequences", "stop_sequences"}:
            rewritten[name] = rewrite_strings(value[name], rewrite)
    return rewritten


def _is_list_of_parts(value: Any) -> bool:
    """Says whether an interaction's `result` is parts, and not a list of the tool's own."""
    if not isinstance(value, list):
        return False
    return all(isinstance(item, dict) and item.get("type") in _PART_TYPES for item in value)


def _rewrite_inner_requests(value: Any, rewrite: Rewrite) -> Any:
    if isinstance(value, list):
        return [_rewrite_inner_requests(item, rewrite) for item in value]
    return rewrite_body(value, rewrite) if isinstance(value, dict) else value


def _plain_name(name: str) -> str:
    return name.replace("_", "").lower()
