"""Anthropic's tools and its `tool_choice`. Its own come with a name, but with no schema."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

from geminibridge.core.conversation import Json, ToolChoice, Web
from geminibridge.dialects.shared import wire
from geminibridge.dialects.shared.spelling import Spelling
from geminibridge.dialects.shared.tools import (
    INTEGER,
    STRING,
    FunctionTool,
    WebTool,
    WireChoice,
    array_of,
    object_schema,
    one_of,
)

_EDITING = (
    "view shows a file or a folder, or the lines in view_range. create writes file_text. "
    "str_replace changes the one place that holds old_str to new_str. insert adds text after the "
    "line insert_line."
)
ChoiceType = Literal["auto", "none", "any", "tool"]


def _editor_schema(*more_commands: str, inserted: str = "insert_text") -> Json:
    commands = ["view", "create", "str_replace", "insert", *more_commands]
    return object_schema(
        {"command": one_of(*commands)},
        **dict.fromkeys(("path", "file_text", "old_str", "new_str", inserted), STRING),
        **dict.fromkeys(("old_path", "new_path") if "rename" in commands else (), STRING),
        insert_line=INTEGER,
        view_range=array_of(INTEGER),
    )


class _Bash(FunctionTool):
    description: str = "Runs a command in a bash session that keeps its state, or restarts it."
    parameters: Json | None = object_schema({}, command=STRING, restart={"type": "boolean"})


class _Editor(FunctionTool):
    description: str = f"Views and edits the file at path. {_EDITING} That text is insert_text."
    parameters: Json | None = _editor_schema()


class _OlderEditor(FunctionTool):
    description: str = f"Views and edits the file at path. {_EDITING} That text is new_str."
    parameters: Json | None = _editor_schema("undo_edit", inserted="new_str")


class _Memory(FunctionTool):
    description: str = (
        "Keeps your notes between conversations, as files under /memories. View that folder before "
        f"you start. {_EDITING} delete removes path, and rename moves old_path to new_path."
    )
    parameters: Json | None = _editor_schema("delete", "rename")


class _Wait(FunctionTool):
    description: str = "Waits until a tool call that is still running has a result."
    parameters: Json | None = object_schema({}, timeout_seconds=INTEGER)
    max_wait_seconds: wire.Count | None = None

    def described(self) -> str:
        most = self.max_wait_seconds
        return self.description + (f" One wait lasts at most {most} seconds." if most else "")


class Function(FunctionTool):
    parameters: Json | None = wire.any_of("input_schema", default=None)


class WebSearch(WebTool):
    allowed_domains: Any = None
    blocked_domains: Any = None

    def limits_domains(self) -> bool:
        return bool(self.allowed_domains or self.blocked_domains) or super().limits_domains()


class WebFetch(WebSearch):
    does: ClassVar[Web] = "fetch"


class Choice(WireChoice):
    disable_parallel_tool_use: bool = False

    def names_a_tool(self) -> bool:
        return self.type == "tool" or super().names_a_tool()

    def neutral(self) -> ToolChoice:
        choice = ToolChoice("required") if self.type == "any" else super().neutral()
        return replace(choice, parallel=not self.disable_parallel_tool_use)


SPELLING = Spelling(
    tools={
        **dict.fromkeys(("function", "custom"), Function),
        "(?i)web_search.*": WebSearch,
        "(?i)web_fetch.*": WebFetch,
        r"bash_\d+": _Bash,
        "text_editor_(20241022|20250124)": _OlderEditor,
        r"text_editor_\d+": _Editor,
        r"memory_\d+": _Memory,
        r"wait_\d+": _Wait,
    }
)
