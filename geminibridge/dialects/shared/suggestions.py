"""Search suggestions, which no dialect but Google's has a place for."""

from dataclasses import asdict

from geminibridge.core.conversation import Json
from geminibridge.core.events import Sources


def suggestions_field(found: Sources) -> Json:
    """Returns the field that every dialect adds beside its sources, or nothing."""
    return {"search_suggestions": asdict(found.suggestions)} if found.suggestions else {}
