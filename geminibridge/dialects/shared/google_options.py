"""Gemini's own options, as clients send them to the other dialects' routes."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from geminibridge.core import jsontext
from geminibridge.core.conversation import Conversation, Json, Tier
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.google_fields import GoogleObject
from geminibridge.vendors import GoogleOptions, Threshold, in_camel_case

_TIERS: dict[str, Tier] = {"flex": "flex", "priority": "priority"}


class _SafetySetting(wire.Wire):
    category: Annotated[str, Field(pattern=r"^HARM_CATEGORY_[A-Z_]{1,60}$")]
    threshold: Threshold


class _ThinkingConfig(GoogleObject):
    thinking_level: wire.Name | None = None
    thinking_budget: wire.Integer | None = None
    include_thoughts: bool | None = None


class _ImageConfig(GoogleObject):
    aspect_ratio: wire.Name | None = None
    image_size: wire.Name | None = None


class _GoogleFields(GoogleObject):
    safety_settings: list[_SafetySetting] = []
    thinking_config: _ThinkingConfig | None = None
    image_config: _ImageConfig | None = None
    media_resolution: wire.Name | None = None
    cached_content: wire.Name | None = None


class _ExtraBody(wire.Wire):
    google: _GoogleFields | None = None


class WithGoogleOptions(wire.Wire):
    """The fields that a request of any dialect may have for Gemini's own options."""

    service_tier: Any = None
    safety_settings: list[_SafetySetting] = wire.any_of(
        "safety_settings", "safetySettings", default=[]
    )
    # OpenAI's Python SDK spreads its own extra_body argument, so callers nest it once or twice.
    google: _GoogleFields | None = None
    extra_body: Annotated[_ExtraBody | None, wire.IGNORED_UNLESS_OBJECT] = None

    @property
    def tier(self) -> Tier | None:
        return _TIERS.get(str(self.service_tier))

    def with_google_options(self, conversation: Conversation) -> Conversation:
        google = self.google
        if google is None and self.extra_body:
            google = self.extra_body.google
        if self.tier:
            conversation = replace(conversation, tier=self.tier)
        if not (google or self.safety_settings):
            return conversation
        google = google or _GoogleFields()
        safety_settings = [*self.safety_settings, *google.safety_settings]
        generation_config = {
            "thinkingConfig": _known_fields_in_camel_case(google.thinking_config),
            "imageConfig": _known_fields_in_camel_case(google.image_config),
            "mediaResolution": google.media_resolution,
        }
        options = GoogleOptions(
            {setting.category: setting.threshold for setting in safety_settings},
            google.cached_content,
            jsontext.without_nulls(generation_config),
        )
        thinking = google.thinking_config
        hides_thoughts = thinking is not None and not thinking.include_thoughts
        return replace(conversation.with_options(options), may_be_silent=hides_thoughts)


def _known_fields_in_camel_case(config: GoogleObject | None) -> Json | None:
    if config is None:
        return None
    known = config.model_dump(exclude_none=True, exclude=set(config.others))
    return in_camel_case(known) or None
