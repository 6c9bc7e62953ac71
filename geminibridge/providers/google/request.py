"""Builds the body of a generateContent request."""

from collections.abc import Iterator, Set
from typing import Self

from geminibridge.core.conversation import Conversation, Json, Tool
from geminibridge.core.provider import AttemptContext
from geminibridge.core.trace import note_change
from geminibridge.providers.google import media_tasks
from geminibridge.providers.google.contents import Contents
from geminibridge.providers.google.generation_config import GenerationConfig
from geminibridge.providers.google.refusals import (
    LARGE_BOUNDS,
    PREFILL,
    SEARCH_BESIDE_FUNCTIONS,
    SIGNATURES,
    UNUSUAL_SCHEMAS,
)
from geminibridge.providers.google.schemas import with_bounds_described, with_usable_schemas
from geminibridge.providers.shared.optional_fields import OptionalField
from geminibridge.providers.shared.tool_calls import ToolNames
from geminibridge.providers.shared.turn_memory import History, TurnMemory
from geminibridge.vendors import GoogleOptions

_FUNCTION_NAME = r"[A-Za-z_][A-Za-z0-9_.:-]{0,127}"
_MODES = {"auto": "AUTO", "none": "NONE", "required": "ANY"}
_WEB_TOOLS = {"search": "googleSearch", "fetch": "urlContext"}
SCHEMA_REWRITES = {LARGE_BOUNDS: with_bounds_described, UNUSUAL_SCHEMAS: with_usable_schemas}


class GeminiRequest:
    """Builds one body, less what is in `omitted`.

    Once `body` has been called, `optional_fields` lists what else it could do without.
    """

    def __init__(
        self,
        conversation: Conversation,
        context: AttemptContext,
        history: History,
        omitted: Set[str] = frozenset(),
    ) -> None:
        self._facts = context.facts
        self._omitted = omitted
        self.media_task = conversation.media_task
        self._optional_fields: list[OptionalField] = []
        self.history = history
        self.names = ToolNames(conversation, _FUNCTION_NAME)
        self._web_tools = self._usable_web_tools(conversation)
        has_search_beside_functions = bool(self._web_tools and conversation.tools)
        self.contents = Contents(
            self.history,
            self.names,
            self._facts,
            # A stale signature says nothing of the next ones, so only this request goes without.
            with_signatures=SIGNATURES.name not in context.refused_fields,
            with_searches=has_search_beside_functions,
        )
        if self.contents.has_signatures:
            self._optional_fields.append(SIGNATURES)
        if has_search_beside_functions:
            self._optional_fields.append(SEARCH_BESIDE_FUNCTIONS)
        if self.history.turns[-1].role == "assistant":
            self._optional_fields.append(PREFILL)
        self._conversation = self._rewrite_refused_schemas(conversation)

    @classmethod
    async def build(
        cls,
        conversation: Conversation,
        context: AttemptContext,
        memory: TurnMemory,
        omitted: Set[str] = frozenset(),
    ) -> Self:
        may_prefill = context.facts.prefill and PREFILL.name not in omitted
        prefill = may_prefill and not conversation.media_task
        history = await memory.history_of(conversation, context, prefill=prefill)
        return cls(conversation, context, history, omitted)

    @property
    def optional_fields(self) -> Iterator[OptionalField]:
        """Is lazy, since going through the schemas takes long, and only a refusal needs it."""
        yield from self._optional_fields
        for field, rewrite in SCHEMA_REWRITES.items():
            if (
                field.name not in self._omitted
                and rewrite(self._conversation) != self._conversation
            ):
                yield field

    @property
    def searches(self) -> bool:
        return {"googleSearch": {}} in self._web_tools

    def body(self) -> Json:
        """Returns the body, in the form that both the Gemini API and Vertex take."""
        options = self._conversation.options_for(GoogleOptions)
        body: Json = {"contents": self.contents.turns}
        if self.history.system:
            parts = [{"text": text} for text in self.history.system]
            body["systemInstruction"] = {"role": "user", "parts": parts}
        body |= self._tool_fields()
        config = self._generation_config(options)
        body["generationConfig"] = config
        media_tasks.add_to_body(self.media_task, self._facts, body)
        for name, value in options.generation_config.items():
            config[name] = config.get(name, {}) | value if isinstance(value, dict) else value
        if options.safety:
            body["safetySettings"] = [
                {"category": category, "threshold": threshold}
                for category, threshold in options.safety.items()
            ]
        if options.cached_content:
            body["cachedContent"] = options.cached_content
        if options.forbids_storing:
            body["store"] = False
        return body

    def _rewrite_refused_schemas(self, conversation: Conversation) -> Conversation:
        """Rewrites what Google has refused in a schema. Until it has, a schema goes as it came."""
        for field, rewrite in SCHEMA_REWRITES.items():
            if field.name in self._omitted and (rewritten := rewrite(conversation)) != conversation:
                note_change(
                    f"Google refuses a schema's {field.name}, so it was rewritten without them."
                )
                conversation = rewritten
        return conversation

    def _usable_web_tools(self, conversation: Conversation) -> list[Json]:
        if not conversation.web:
            return []
        is_allowed = conversation.tool_choice.mode == "auto" and "search" in self._facts.features
        is_refused = conversation.tools and SEARCH_BESIDE_FUNCTIONS.name in self._omitted
        if is_refused or not is_allowed:
            note_change("Search was left out, because the model cannot use it in this request.")
            return []
        return [{tool: {}} for kind, tool in _WEB_TOOLS.items() if kind in conversation.web]

    def _tool_fields(self) -> Json:
        declarations = [self._declaration(tool) for tool in self._conversation.tools]
        if not declarations:
            return {"tools": self._web_tools} if self._web_tools else {}
        fields: Json = {"tools": [{"functionDeclarations": declarations}, *self._web_tools]}
        if self._web_tools:
            fields["toolConfig"] = {"includeServerSideToolInvocations": True}
        choice = self._conversation.tool_choice
        if choice.mode != "auto":
            config: Json = {"mode": _MODES[choice.mode]}
            if choice.name is not None:
                config["allowedFunctionNames"] = [self.names.outgoing(choice.name)]
            fields["toolConfig"] = {"functionCallingConfig": config}
        return fields

    def _declaration(self, tool: Tool) -> Json:
        declaration: Json = {"name": self.names.outgoing(tool.name)}
        if tool.description:
            declaration["description"] = tool.description
        if tool.parameters:
            declaration["parametersJsonSchema"] = tool.parameters
        return declaration

    def _generation_config(self, options: GoogleOptions) -> Json:
        has_own_thinking = "thinkingConfig" in options.generation_config
        config = GenerationConfig(
            self._conversation, self._facts, self._omitted, with_thinking=not has_own_thinking
        )
        self._optional_fields += config.optional_fields
        return config.fields
