"""Tools that OpenAI defines and the client runs. The model is offered each as a function."""

from typing import ClassVar

from geminibridge.core.conversation import Json, Tool
from geminibridge.dialects.shared.spelling import Spelling
from geminibridge.dialects.shared.tools import DeclaredTool, WireTool, object_schema

_TEXT, _NUMBER = {"type": "string"}, {"type": "integer"}
_TEXTS = {"type": "array", "items": _TEXT}


class ClientTool(WireTool):
    """Its `type` is the function's name, and a call is an item of the type `TYPE_call`."""

    holder: ClassVar[str]  # the item's field that holds the arguments
    description: str = ""
    parameters: Json | None = None

    @property
    def runs_on_client(self) -> bool:
        return True

    def hosted(self) -> list[WireTool]:
        return [] if self.runs_on_client else [self]

    def declared(self, namespace: str | None = None) -> list[DeclaredTool]:
        tool = Tool(self.type, self.description, self.parameters)
        return [DeclaredTool(tool, self.type, None, form=self.type)] if self.runs_on_client else []

    @classmethod
    def call_fields(cls, arguments: Json) -> Json:
        """Returns the fields of the item that calls this tool."""
        return {cls.holder: arguments}


class _ToolSearch(ClientTool):
    holder = "arguments"
    execution: str = "server"
    description: str = "Finds more tools, which you can then call."
    parameters: Json | None = object_schema({"query": _TEXT})

    @property
    def runs_on_client(self) -> bool:
        return self.execution == "client"

    @classmethod
    def call_fields(cls, arguments: Json) -> Json:
        return {"execution": "client", "arguments": arguments}


class _ApplyPatch(ClientTool):
    holder = "operation"
    description: str = (
        "Creates, updates or deletes one file. To create, `diff` is every line with + before it. "
        "To update, `diff` is hunks with no file header and no line numbers: a line @@, then lines "
        "that begin with a space (context), - (removed) or + (added). To delete, give no `diff`."
    )
    parameters: Json | None = object_schema(
        {"type": {**_TEXT, "enum": ["create_file", "update_file", "delete_file"]}, "path": _TEXT},
        diff=_TEXT,
    )


class _Shell(ClientTool):
    holder = "action"
    environment: Json = {}
    description: str = "Runs shell commands on the user's machine, and returns their output."
    parameters: Json | None = object_schema(
        {"commands": _TEXTS}, timeout_ms=_NUMBER, max_output_length=_NUMBER
    )

    @property
    def runs_on_client(self) -> bool:
        return bool(self.environment.get("type", "local") == "local")

    def declared(self, namespace: str | None = None) -> list[DeclaredTool]:
        skills = self.environment.get("skills")
        told = f"{self.description} These skills are on it: {skills}" if skills else None
        return ClientTool.declared(self.model_copy(update={"description": told}) if told else self)


class _LocalShell(ClientTool):
    holder = "action"
    description: str = "Runs a program on the user's machine. `command` is it and its arguments."
    parameters: Json | None = object_schema(
        {"command": _TEXTS}, timeout_ms=_NUMBER, working_directory=_TEXT
    )

    @classmethod
    def call_fields(cls, arguments: Json) -> Json:
        return {"action": {"env": {}, **arguments, "type": "exec"}}


CLIENT_TOOLS: dict[str, type[ClientTool]] = {
    "tool_search": _ToolSearch,
    "apply_patch": _ApplyPatch,
    "shell": _Shell,
    "local_shell": _LocalShell,
}
SPELLING = Spelling(tools=CLIENT_TOOLS)
