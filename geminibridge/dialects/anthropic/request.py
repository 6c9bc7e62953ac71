"""Reads a request to the Messages API."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from geminibridge.core.conversation import (
    Conversation,
    Effort,
    Json,
    JsonOutput,
    Sampling,
)
from geminibridge.dialects.any_spelling import Choice, MessageContent, Messages, Tools
from geminibridge.dialects.gemini.spelling import WithGoogleOptions
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import (
    located,
    offered_tools,
    system_messages,
    with_updates,
)
from geminibridge.dialects.shared.tools import WireTool, with_tools
from geminibridge.dialects.shared.wire import AnyEffort, effort_for_budget, nearest


class Thinking(wire.Wire):
    type: Annotated[
        str,
        # between_tools is the least thinking that Anthropic's newest models allow.
        nearest(
            "thinking.type",
            ("enabled", "adaptive", "disabled"),
            dict.fromkeys(("between_tools", "off", "none"), "disabled"),
            "adaptive",
        ),
    ] = "enabled"
    budget_tokens: wire.Integer | None = None
    display: str = "summarized"

    def effort(self) -> Effort | None:
        return "none" if self.type == "disabled" else effort_for_budget(self.budget_tokens)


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
    max_tokens: wire.CapOrZero = None
    temperature: wire.Temperature | None = None
    top_p: wire.Fraction | None = None
    top_k: wire.SmallCountOrUnset = None
    stop_sequences: wire.Stops = wire.any_of("stop_sequences", "stop", default=[])
    tools: Tools = []
    tool_choice: Choice | None = None
    thinking: Thinking | None = None
    output_config: OutputConfig | None = None
    output_format: OutputFormat | None = None
    mcp_servers: Annotated[None, wire.refused("Let the client run the tools")] = None

    @property
    def only_warms_a_cache(self) -> bool:
        return self.max_tokens == 0

    @property
    def thinks(self) -> bool:
        return self.thinking is not None and self.thinking.type != "disabled"

    @property
    def shows_thoughts(self) -> bool:
        return self.thinks and self.thinking is not None and self.thinking.display != "omitted"

    def all_tools(self) -> list[WireTool]:
        return offered_tools(self.tools, self.messages)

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
                self.max_tokens or None,
                stops,
                cap_includes_reasoning=self.thinks,
            ),
            json_output=JsonOutput(wanted.definition) if wanted else None,
            effort=config.effort,
        )
        conversation = self.with_google_options(with_updates(conversation))
        if self.thinking and (effort := self.thinking.effort()):  # it outranks any output_config
            conversation = replace(conversation, effort=effort)
        return with_tools(conversation, self.all_tools(), self.tool_choice)
