"""The fields that several of OpenAI's routes have in common."""

from typing import Literal

from pydantic import Field

from geminibridge.core.conversation import Effort, Json, JsonOutput, Sampling
from geminibridge.core.events import Citation
from geminibridge.dialects.gemini.options import WithGoogleOptions
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.tuning import AnyEffort, effort_for_budget


def url_citation(cited: Citation) -> Json:
    span = {"start_index": cited.start, "end_index": cited.end}
    return {"url": cited.source.url, "title": cited.source.title, **span}


class OutputFormat(wire.Wire):
    type: Literal["text", "json_object", "json_schema"] = "text"
    name: str = "answer"
    description: str | None = None
    definition: Json | None = Field(None, alias="schema")
    strict: bool = False

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        inner = fields.get("json_schema")  # chat has it one level down
        return {**inner, "type": fields.get("type")} if isinstance(inner, dict) else fields

    def neutral(self) -> JsonOutput | None:
        return None if self.type == "text" else JsonOutput(self.definition or None)

    def stated(self) -> Json:
        if self.type != "json_schema":
            return {"type": self.type}
        return self.model_dump(by_alias=True, exclude_none=True)


class TextOptions(wire.Wire):
    format: OutputFormat | None = None
    verbosity: str | None = None


class Reasoning(wire.Wire):
    named_effort: AnyEffort = Field(None, alias="effort")
    summary: str | None = None
    # OpenRouter's:
    enabled: bool = True
    max_tokens: wire.Integer | None = None
    exclude: bool = False

    @property
    def effort(self) -> Effort | None:
        return self.named_effort or (effort_for_budget(self.max_tokens) if self.enabled else "none")


class StreamOptions(wire.Wire):
    include_usage: bool = False


class ChoicesRequest(WithGoogleOptions):
    """The fields of both chat and completions, which answer with a list of choices."""

    model: wire.Name
    stream: bool = False
    stream_options: StreamOptions | None = None
    n: wire.Choices = 1
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.Integer = 0
    max_tokens: wire.Cap = None
    max_completion_tokens: wire.Cap = wire.any_of(
        "max_completion_tokens", "max_output_tokens", default=None
    )
    stop: wire.Stops = wire.any_of("stop", "stop_sequences", default=[])
    seed: wire.Integer | None = None
    presence_penalty: wire.Penalty | None = None
    frequency_penalty: wire.Penalty | None = None

    def sampling(self) -> Sampling:
        return Sampling(
            temperature=self.temperature,
            top_p=self.top_p,
            top_k=self.top_k if 0 < self.top_k < 2**31 else None,
            max_tokens=self.max_completion_tokens or self.max_tokens,
            stop=wire.stop_sequences(self.stop),
            seed=self.seed,
            presence_penalty=self.presence_penalty,
            frequency_penalty=self.frequency_penalty,
            cap_includes_reasoning=self.max_completion_tokens is not None,
        )
