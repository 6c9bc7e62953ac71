"""Builds the body of a chat completion."""

import json
from collections.abc import Set

from geminibridge.core.conversation import Conversation, Json, Media, Message, Text, ToolResult
from geminibridge.core.prompt import CacheablePrompt
from geminibridge.core.provider import AttemptContext
from geminibridge.core.trace import note_change
from geminibridge.providers.openai.refusals import BODY_FIELDS, MAX_TOKENS, REASONING_WITH_TOOLS
from geminibridge.providers.shared.optional_fields import (
    OptionalField,
    note_unsent,
    present_in,
    without_refused,
)
from geminibridge.providers.shared.tool_calls import PLAIN_NAME, CallIds, ToolNames, as_function
from geminibridge.providers.shared.turn_memory import History
from geminibridge.vendors import PLACEHOLDER_SIGNATURE

_MAX_STOPS = 4
_PLACEHOLDER_EXTRA = {"extra_content": {"google": {"thought_signature": PLACEHOLDER_SIGNATURE}}}


class CompletionBody:
    """`fields` is the body, less what is in `omitted`. It could do without `optional_fields`."""

    def __init__(
        self,
        conversation: Conversation,
        context: AttemptContext,
        history: History,
        *,
        max_tokens_field: str = "max_tokens",
        omitted: Set[str] = frozenset(),
    ) -> None:
        self._conversation = conversation
        self._context = context
        self._call_ids = CallIds()
        self.history = history
        self.names = ToolNames(conversation, PLAIN_NAME)
        if MAX_TOKENS.name in omitted:
            max_tokens_field = "max_completion_tokens"
        self.fields = without_refused(self._all_fields(max_tokens_field), omitted)
        self.optional_fields: list[OptionalField] = present_in(self.fields, BODY_FIELDS)
        if "tools" not in self.fields:
            return
        if REASONING_WITH_TOOLS.name in omitted:
            note_change("The effort was sent as none, since the model takes tools only then.")
            self.fields["reasoning_effort"] = "none"
        else:
            self.optional_fields.append(REASONING_WITH_TOOLS)

    def prompt(self) -> CacheablePrompt:
        turns = [message for message in self.fields["messages"] if message["role"] != "system"]
        return CacheablePrompt(self.fields.get("tools"), self.history.system, turns)

    def _all_fields(self, max_tokens_field: str) -> Json:
        conversation = self._conversation
        facts = self._context.facts
        sampling = conversation.sampling
        effort = conversation.effort
        messages = self._messages()
        unsent_penalties = () if facts.penalties else ("presence_penalty", "frequency_penalty")
        note_unsent(sampling, "top_k", *unsent_penalties)
        return {
            "model": self._context.model,
            "messages": messages,
            "stream": True,
            "stream_options": {"include_usage": True},
            max_tokens_field: sampling.max_tokens,
            "temperature": sampling.temperature,
            "top_p": sampling.top_p,
            "stop": list(sampling.stop[:_MAX_STOPS]) or None,
            "seed": sampling.seed,
            "presence_penalty": sampling.presence_penalty if facts.penalties else None,
            "frequency_penalty": sampling.frequency_penalty if facts.penalties else None,
            "reasoning_effort": facts.thinking_for(effort) if effort else None,
            **self._tool_fields(),
            "response_format": self._response_format(),
        }

    def _response_format(self) -> Json | None:
        output = self._conversation.json_output
        if output is None:
            return None
        if not output.schema:
            return {"type": "json_object"}
        return {"type": "json_schema", "json_schema": {"name": "answer", "schema": output.schema}}

    def _messages(self) -> list[Json]:
        messages: list[Json] = []
        if system := "\n\n".join(self.history.system):
            messages.append({"role": "system", "content": system})
        for index, turn in enumerate(self.history.turns):
            if turn.role == "tool":
                messages += self._result_messages(turn)
            else:
                messages.append(self._message(turn, index))
        return messages

    def _result_messages(self, turn: Message) -> list[Json]:
        results = [part for part in turn.parts if isinstance(part, ToolResult)]
        messages: list[Json] = [
            {"role": "tool", "tool_call_id": self._call_ids.for_result(), "content": result.text}
            for result in results
        ]
        # A tool message holds text only.
        if media := [_content_part(file) for result in results for file in result.media]:
            messages.append({"role": "user", "content": media})
        return messages

    def _message(self, turn: Message, turn_index: int) -> Json:
        message: Json = {"role": turn.role, "content": turn.text}
        if any(isinstance(part, Media) for part in turn.parts):
            parts = [part for part in turn.parts if isinstance(part, Text | Media)]
            message["content"] = [_content_part(part) for part in parts]
        notes = self.history.notes_on_calls(turn_index)
        for index, (call, note) in enumerate(zip(turn.calls, notes, strict=True)):
            # DeepSeek and Ollama want their thoughts back with a call, and Gemini its signature.
            remembered = note.fields if note and self.history.is_same_model(note) else {}
            message.update(remembered.get("thoughts") or {})
            extra = remembered.get("call") or {}
            needs_signature = index == 0 and "gemini-" in self._context.model
            if needs_signature and not extra:
                extra = _PLACEHOLDER_EXTRA
            function = {
                "name": self.names.outgoing(call.name),
                "arguments": json.dumps(call.arguments),
            }
            message.setdefault("tool_calls", []).append(
                {"id": self._call_ids.for_call(), "type": "function", "function": function, **extra}
            )
        return message

    def _tool_fields(self) -> Json:
        choice = self._conversation.tool_choice
        tools = [
            as_function(tool, self.names.outgoing(tool.name)) for tool in self._conversation.tools
        ]
        if not tools or choice.mode == "none":  # Ollama ignores tool_choice
            return {}
        if choice.mode == "auto":
            return {"tools": tools}
        if choice.name is None:
            return {"tools": tools, "tool_choice": choice.mode}
        # llama.cpp knows no named choice; one required tool means the same everywhere.
        name = self.names.outgoing(choice.name)
        chosen = [tool for tool in tools if tool["function"]["name"] == name]
        return {"tools": chosen, "tool_choice": "required"}


def _content_part(part: Text | Media) -> Json:
    if isinstance(part, Text):
        return {"type": "text", "text": part.text}
    url = f"data:{part.mime_type};base64,{part.base64}"
    if part.feature == "vision":
        return {"type": "image_url", "image_url": {"url": url}}
    if part.feature == "audio":
        audio_format = part.mime_type.removeprefix("audio/").replace("mpeg", "mp3")
        return {"type": "input_audio", "input_audio": {"data": part.base64, "format": audio_format}}
    return {"type": "file", "file": {"filename": "document", "file_data": url}}
