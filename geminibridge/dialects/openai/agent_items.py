"""The items of the Responses API that agents send: tools, and calls in forms of their own."""

import json
from typing import Annotated, Any

from geminibridge.core.conversation import (
    Json,
    Message,
    Text,
    ToolCall,
    ToolResult,
)
from geminibridge.core.trace import note_change
from geminibridge.dialects.openai.client_tools import CLIENT_TOOLS
from geminibridge.dialects.openai.shapes import Reasoning
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.messages import Update
from geminibridge.dialects.shared.parts import PartList, Parts, joined
from geminibridge.dialects.shared.records import Record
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
    arguments: wire.Arguments = wire.any_of(
        *dict.fromkeys(tool.holder for tool in CLIENT_TOOLS.values()), default={}
    )

    @classmethod
    def rearranged(cls, fields: Json) -> Json:
        return {**fields, "name": fields["type"].removesuffix("_call")}

    def neutral(self) -> Message:
        call = ToolCall(self.id, self.name, self.arguments)
        return Message("assistant", () if self.execution == "server" else (call,))


class _ClientOutput(wire.Wire):
    call_id: str = wire.any_of("call_id", "id", default="")
    status: str = "completed"
    output: Any = None

    def neutral(self) -> Message:
        told = self.output or self.status
        text = told if isinstance(told, str) else json.dumps(told, ensure_ascii=False)
        return Message("tool", (ToolResult(self.call_id, "", text, self.status == "failed"),))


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


class _HostedWork(Record):
    def neutral(self) -> Message:
        return Message("assistant", (self.text(),))


class _Notice(Record):
    def neutral(self) -> Message:
        return Message("user", (self.text(),))


class _Compaction(Refused):
    advice = "Only OpenAI can read or make one. Send the messages, or a summary of them"


class _ScreenOrVideo(Refused):
    advice = "Declare a function that you run, and return pictures as its output"


SPELLING = Spelling(
    content={"encrypted_content": _EncryptedContent},
    items={
        "additional_tools": _AdditionalTools,
        "configuration_update": _Configuration,
        "agent_message": _AgentMessage,
        **{f"{name}_call": _ClientCall for name in CLIENT_TOOLS},
        **{f"{name}_call_output": _ClientOutput for name in CLIENT_TOOLS if name != "tool_search"},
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
            f"{name}_{kind}": _ScreenOrVideo
            for name in ("computer", "video_metadata", "video_read")
            for kind in ("call", "call_output")
        },
    },
)
