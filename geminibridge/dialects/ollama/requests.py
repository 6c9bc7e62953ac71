"""Reads requests to /api/chat and /api/generate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter

from geminibridge.core import infill
from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Gap,
    Json,
    JsonOutput,
    Message,
    Sampling,
    Text,
)
from geminibridge.core.trace import note_names
from geminibridge.dialects.any_spelling import AnyMessage, Tools
from geminibridge.dialects.gemini.options import WithGoogleOptions
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.media import Base64Image, text_or_media
from geminibridge.dialects.shared.messages import AS_HISTORY, located
from geminibridge.dialects.shared.tools import with_tools
from geminibridge.dialects.shared.tuning import AnyEffort
from geminibridge.dialects.shared.updates import offered_tools, with_updates
from geminibridge.providers.ollama.options import OllamaOptions

_as_effort = TypeAdapter[Effort | None](AnyEffort).validate_python


def _format(value: Any) -> JsonOutput | None:
    if isinstance(value, dict):
        return JsonOutput(value or None)
    if value not in ("", "json"):
        raise ValueError('must be "json" or a JSON schema')
    return JsonOutput() if value else None


def _effort(think: Any) -> Any:
    """Reads `think` as an effort. `true` leaves the amount to the model."""
    if isinstance(think, bool):
        return "auto" if think else "none"
    if not isinstance(think, str | int | float):
        raise ValueError(f"must be true, false or one of {', '.join(get_args(Effort))}")
    return _as_effort(think) or "auto"


class Options(wire.Wire):
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.Integer = 0
    num_predict: wire.Integer = -1
    seed: wire.Integer = -1
    stop: wire.Stops = []
    presence_penalty: wire.Penalty | None = None
    frequency_penalty: wire.Penalty | None = None

    def neutral(self) -> Sampling:
        return Sampling(
            temperature=self.temperature,
            top_p=self.top_p,
            top_k=self.top_k if 0 < self.top_k < 2**31 else None,
            max_tokens=self.num_predict if self.num_predict > 0 else None,
            stop=wire.stop_sequences(self.stop),
            seed=None if self.seed == -1 else self.seed,
            presence_penalty=self.presence_penalty,
            frequency_penalty=self.frequency_penalty,
        )


class Request(WithGoogleOptions):
    model: wire.Name
    stream: bool = True
    options: Annotated[Sampling, wire.as_neutral(Options)] = Field(default_factory=Sampling)
    format: Annotated[JsonOutput | None, PlainValidator(_format)] = None
    think: Annotated[Effort | Literal["auto"] | None, PlainValidator(_effort)] = None
    keep_alive: Any = None
    native: Json = {}
    logprobs: Annotated[None, wire.refused("Leave it out")] = None

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        names = ("options", "keep_alive", "raw", "template", "system")
        return {**fields, "native": {name: fields[name] for name in names if name in fields}}

    @property
    def unloads(self) -> bool:
        return self.keep_alive in (0, "0", "0s", "0m", "0h")

    def _conversation_of(self, *messages: Message) -> Conversation:
        options = self.native.get("options", {})
        note_names(
            "Options that only an Ollama upstream takes", options.keys() - Options.model_fields
        )
        sampling = replace(self.options, cap_includes_reasoning=self.think == "auto")
        effort = None if self.think == "auto" else self.think
        return Conversation(
            self.model,
            messages,
            sampling,
            json_output=self.format,
            effort=effort,
            provider_options=(OllamaOptions(self.native),),
        )


class ChatRequest(Request):
    messages: Annotated[list[AnyMessage], AS_HISTORY] = []
    tools: Tools = []

    def conversation(self) -> Conversation | None:
        if not self.messages:
            return None
        conversation = with_updates(self._conversation_of(*located("messages", self.messages)))
        return with_tools(conversation, offered_tools(self.tools, self.messages), None)


class GenerateRequest(Request):
    model: wire.NameOrEmpty = ""  # an inline completion needs none
    prompt: str = ""
    suffix: str | None = None
    system: str = ""
    images: list[Annotated[Base64Image, AfterValidator(text_or_media)]] = []
    raw: bool = False
    context: list[wire.Integer] = []

    @cached_property
    def gap(self) -> Gap | None:
        # The `ollama` command writes out every field, so its empty suffix means nothing.
        is_idle = self.suffix == "" and (self.native.get("template") == "" or not self.prompt)
        return infill.gap_in(self.prompt, None if is_idle else self.suffix)

    def conversation(self, earlier: Sequence[Message] = ()) -> Conversation | None:
        has_system = self.system and not self.raw
        system = [Message("system", (Text(self.system),), "system")] if has_system else []
        if self.gap:
            images = [Message("user", tuple(self.images))] if self.images else []
            return infill.ask(self._conversation_of(*system, *images), self.gap)
        if not (self.prompt or self.images):
            return None
        kept = [each for each in earlier if not (system and each.role == "system")]
        return self._conversation_of(
            *system, *kept, Message("user", (Text(self.prompt), *self.images))
        )
