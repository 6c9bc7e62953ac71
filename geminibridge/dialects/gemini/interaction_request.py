"""Reads the outline of a request to the Interactions API. Google validates the rest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from geminibridge.core.conversation import Json, Media, Message, Part, Text, Tool
from geminibridge.core.errors import InvalidRequest
from geminibridge.dialects.gemini.request import GenerateRequest, tier_named
from geminibridge.dialects.shared.google_fields import GoogleObject
from geminibridge.dialects.shared.wire import Repeated
from geminibridge.google_api.interactions import CreateInteraction
from geminibridge.vendors import GoogleOptions, in_camel_case

_MEDIA = ("image", "audio", "video", "document")
_UNPRICED = ("agent", "background", "environment", "webhookConfig", "inputMode", "cacheControl")
_TURNED_OFF = (None, False, "off", {"mode": "off"})


class _Tool(GoogleObject):
    type: str


class _Interaction(GoogleObject):
    model: str = ""
    agent: Annotated[str, Field(pattern=r"^[\w./-]{0,100}$")] = ""
    tools: Repeated[_Tool] = []
    previous_interaction_id: str = ""
    cached_content: str | None = None
    generation_config: Json = {}
    service_tier: str = ""
    stream: bool = False
    store: bool = True
    background: bool = False

    @property
    def functions(self) -> tuple[Tool, ...]:
        functions = (tool.others for tool in self.tools if tool.type == "function")
        return tuple(Tool(str(fields.get("name")), "", fields) for fields in functions)

    def as_generate_request(self) -> GenerateRequest:
        """Returns the same hosted tools and limits, as generateContent spells them."""
        tools: list[Json] = [{tool.type: {}} for tool in self.tools if tool.type != "function"]
        if self.agent:  # agents search
            tools.append({"googleSearch": {}})
        body = {"contents": {}, "tools": tools, "generationConfig": self.generation_config}
        return GenerateRequest.read(body)


def read_interaction(body: Json) -> CreateInteraction:
    interaction = _Interaction.read(body)
    if bool(interaction.model) == bool(interaction.agent):
        raise InvalidRequest("Name a model or an agent, and not both.", param="model")
    equivalent = interaction.as_generate_request()
    outline = equivalent.outline(interaction.model)
    content = [interaction.others.get("systemInstruction"), interaction.others.get("input")]
    options = GoogleOptions(
        cached_content=interaction.cached_content,
        previous_interaction=interaction.previous_interaction_id,
    )
    outline = replace(
        outline,
        messages=(Message("user", tuple(_parts_in(content))),),
        tools=interaction.functions,
        tier=tier_named(interaction.service_tier),
        provider_options=(options,),
    )
    return CreateInteraction(
        body,
        outline,
        unpriced=_unpriced_feature(body, interaction) or equivalent.unpriced,
        agent=interaction.agent,
        streamed=interaction.stream,
        is_stored=interaction.store,
        is_background=interaction.background,
        names_environment="environment" in interaction.others,
    )


def _unpriced_feature(body: Json, interaction: _Interaction) -> str:
    """Names something in the request that Google bills at a price that the bridge does not know."""
    fields = in_camel_case(body)
    for name in _UNPRICED:
        if fields.get(name) not in _TURNED_OFF:
            return f"`{name}`"
    return "the deferred tier" if interaction.service_tier.lower() == "deferred" else ""


def _parts_in(value: object) -> Iterator[Part]:
    """Yields the texts and media at any depth, so that no new kind of step can hide a file."""
    pending = [value]
    while pending:
        match pending.pop():
            case str(text):
                yield Text(text, is_file=True)  # one message stands for all, so it has no limit
            case list(items):
                pending += reversed(items)
            case dict(fields):
                rest = {name: item for name, item in fields.items() if name != "type"}
                mime_type = str(fields.get("mime_type") or f"{fields.get('type')}/")
                if isinstance(uri := fields.get("uri"), str):
                    yield Media(mime_type, url=uri)
                if fields.get("type") in _MEDIA and isinstance(rest.get("data"), str):
                    yield Media(mime_type, rest.pop("data"))
                pending += reversed(rest.values())
