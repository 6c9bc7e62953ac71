"""Reads a request to the Messages API."""

from typing import Annotated

from pydantic import Field

from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Json,
    JsonOutput,
    Sampling,
    located,
)
from geminibridge.dialects.anthropic.tools import changed, tool_changes
from geminibridge.dialects.any_spelling import Choice, MessageContent, Messages, Tools
from geminibridge.dialects.gemini.options import WithGoogleOptions
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import system_messages
from geminibridge.dialects.shared.tools import with_tools
from geminibridge.dialects.shared.tuning import AnyEffort, nearest


class Thinking(wire.Wire):
    type: Annotated[
        str,
        # The least that such a model thinks is between its tool calls.
        nearest(
            "thinking.type",
            ("enabled", "adaptive", "disabled"),
            dict.fromkeys(("between_tools", "off", "none"), "disabled"),
            "adaptive",
        ),
    ]
    budget_tokens: wire.Count | None = None

    def effort(self) -> Effort | None:
        if self.type == "disabled":
            return "none"
        if self.budget_tokens is None:
            return None
        return (
            "low"
            if self.budget_tokens < 4096
            else "medium"
            if self.budget_tokens < 16384
            else "high"
        )


class OutputFormat(wire.Wire):
    definition: Json = Field(alias="schema")


class OutputConfig(wire.Wire):
    effort: AnyEffort = None
    format: OutputFormat | None = None


class MessagesRequest(WithGoogleOptions):
    model: wire.Name
    messages: Messages
    system: MessageContent = []
    stream: bool = False
    max_tokens: wire.Cap = None
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.SmallCount | None = None
    stop_sequences: wire.Stops = wire.any_of("stop_sequences", "stop", default=[])
    tools: Tools = []
    tool_choice: Choice | None = None
    thinking: Thinking | None = None
    output_config: OutputConfig | None = None
    output_format: OutputFormat | None = None
    mcp_servers: Annotated[None, wire.refused("Let the client run the tools")] = None

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        tools = fields.get("tools", [])
        changes = list(tool_changes(fields.get("messages")))
        if not (changes and isinstance(tools, list)):
            return fields
        return {**fields, "tools": changed(tools, changes)}

    @property
    def shows_thoughts(self) -> bool:
        return self.thinking is not None and self.thinking.type != "disabled"

    def conversation(self) -> Conversation:
        config = self.output_config or OutputConfig()
        wanted = config.format or self.output_format
        system = system_messages("system", self.system)
        stops = wire.stop_sequences(self.stop_sequences)
        conversation = Conversation(
            self.model,
            (*system, *located("messages", self.messages)),
            Sampling(
                self.temperature,
                self.top_p,
                self.top_k,
                self.max_tokens,
                stops,
                cap_includes_reasoning=self.shows_thoughts,
            ),
            json_output=JsonOutput(wanted.definition) if wanted else None,
            effort=(self.thinking.effort() if self.thinking else None) or config.effort,
        )
        return with_tools(self.with_google_options(conversation), self.tools, self.tool_choice)
