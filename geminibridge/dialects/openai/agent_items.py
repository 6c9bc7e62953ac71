"""The items of the Responses API that agents send: tools, and calls in forms of their own."""

import json
from typing import Annotated

from geminibridge.core.conversation import (
    Json,
    Message,
    Text,
    ToolCall,
    ToolResult,
    tool_message,
)
from geminibridge.core.trace import note_change
from geminibridge.dialects.openai.client_tools import CLIENT_TOOLS
from geminibridge.dialects.openai.shapes import Reasoning
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import Update
from geminibridge.dialects.shared.parts import JsonText, PartList, Parts, ResultContent, joined
from geminibridge.dialects.shared.spelling import Refused, Spelling
from geminibridge.dialects.shared.tools import ToolList, declared_in


class _AdditionalTools(wire.Wire):
    tools: ToolList

    def neutral(self) -> Message:
        return Update("assistant", (), tools=tuple(self.tools))


class _FoundTools(_AdditionalTools):
    call_id: str = ""
    execution: str = "client"

    def neutral(self) -> Message:
        if self.execution == "server":
            return super().neutral()
        found = json.dumps({"tools_you_can_now_call": list(declared_in(self.tools))})
        return Update("tool", (ToolResult(self.call_id, "", found),), tools=tuple(self.tools))


class _Configuration(wire.Wire):
    reasoning: Reasoning | None = None
    text: Annotated[None, wire.refused("Set the request's own text.format")] = None
    tools: Annotated[None, wire.refused("Set the request's own tools")] = None

    def neutral(self) -> Message:
        return Update("assistant", (), effort=self.reasoning.effort if self.reasoning else None)


class _ClientCall(wire.Wire):
    name: str
    id: str = wire.any_of("call_id", "id", default="")
    execution: str = "client"
    arguments: wire.Arguments = {}

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        name = fields["type"].removesuffix("_call")
        return {**fields, "name": name, "arguments": CLIENT_TOOLS[name].arguments_in(fields)}

    def neutral(self) -> Message:
        call = ToolCall(self.id, self.name, self.arguments)
        return Message("assistant", () if self.execution == "server" else (call,))


class _ClientOutput(wire.Wire):
    call_id: str = wire.any_of("call_id", "id", default="")
    status: str = "completed"
    output: ResultContent = []

    def neutral(self) -> Message:
        output = [part for part in joined(self.output) if part != Text("")]
        result = ToolResult(self.call_id, "", "", self.status == "failed")
        return tool_message(result, output or [Text(self.status)])


class _EncryptedContent(wire.Wire):
    """One agent's words to another. Codex labels them so even where no server encrypted them."""

    encrypted_content: str

    def neutral(self) -> Parts:
        if self.encrypted_content.startswith("gAAAAA"):  # as each of OpenAI's own begins
            note_change("Content that only OpenAI can decrypt was replaced by a note.")
            return (Text("[Encrypted content, which cannot be read here]"),)
        return (Text(self.encrypted_content),)


class _AgentMessage(wire.Wire):
    content: PartList = []

    def neutral(self) -> Message:
        return Message("user", joined(self.content))


class _HostedWork(JsonText):
    def neutral(self) -> Message:
        return Message("assistant", (self.text(),))


class _Notice(JsonText):
    def neutral(self) -> Message:
        return Message("user", (self.text(),))


class _Compaction(Refused):
    advice = "Only OpenAI can read or make one. Send the messages, or a summary of them"


class _Video(Refused):
    advice = "Put the video in a message, or declare a function that returns its frames"


_CLIENT_FUNCTIONS = dict.fromkeys(tool.function_name for tool in CLIENT_TOOLS.values())

SPELLING = Spelling(
    content={"encrypted_content": _EncryptedContent},
    items={
        "additional_tools": _AdditionalTools,
        "configuration_update": _Configuration,
        "agent_message": _AgentMessage,
        **{f"{name}_call": _ClientCall for name in _CLIENT_FUNCTIONS},
        **{
            f"{name}_call_output": _ClientOutput
            for name in _CLIENT_FUNCTIONS
            if name != "tool_search"
        },
        "tool_search_output": _FoundTools,
        **dict.fromkeys(("file_search_call", "code_interpreter_call"), _HostedWork),
        **dict.fromkeys(("mcp_list_tools", "mcp_approval_request", "mcp_call"), _HostedWork),
        **dict.fromkeys(
            ("program", "program_output", "clock_call", "clock_call_output"), _HostedWork
        ),
        **dict.fromkeys(("mcp_approval_response", "current_time_reminder"), _Notice),
        "reasoning_deadline": _Notice,
        **dict.fromkeys(("compaction", "compaction_trigger", "context_compaction"), _Compaction),
        **{
            f"{name}_{kind}": _Video
            for name in ("video_metadata", "video_read")
            for kind in ("call", "call_output")
        },
    },
)
