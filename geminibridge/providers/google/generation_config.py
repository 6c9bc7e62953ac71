"""Builds Gemini's `generationConfig`: sampling, the cap, the output format and thinking."""

from collections.abc import Set

from geminibridge.core import jsontext
from geminibridge.core.catalog import ModelFacts
from geminibridge.core.conversation import Conversation, Effort, Json
from geminibridge.core.trace import note_change
from geminibridge.providers.shared.optional_fields import note_refused, note_unsent

_MAX_STOPS = 5
# What only tunes an answer, and how Google names each when it refuses it.
_TUNING = {
    "temperature": r"temperature",
    "topP": r"top.?p\b",
    "topK": r"top.?k\b",
    "seed": r"\bseed",
    "presencePenalty": r"penalt",
    "frequencyPenalty": r"penalt",
    "stopSequences": r"stop.?sequence",  # the bridge applies them all itself
    "thinkingConfig": r"^(?!.*(level|budget)).*(thinking|include.?thoughts)",
}


class GenerationConfig:
    """Builds a body's `generationConfig`.

    `fields` is the config, less those in `omitted`. `optional` lists those it can do without.
    """

    def __init__(
        self,
        conversation: Conversation,
        facts: ModelFacts,
        omitted: Set[str],
        *,
        with_thinking: bool = True,
    ) -> None:
        self.optional: dict[str, str] = {}
        sampling, output = conversation.sampling, conversation.json_output
        if output and conversation.tool_choice.mode == "required":
            note_change("The JSON format was left out, because a tool call is forced.")
            output = None  # Google refuses both, and a forced call leaves no text to format
        config: Json = {
            "temperature": sampling.temperature,
            "topP": sampling.top_p,
            "topK": sampling.top_k,
            "maxOutputTokens": sampling.max_tokens,
            "stopSequences": list(sampling.stop[:_MAX_STOPS]) or None,
            "seed": None if sampling.seed is None else (sampling.seed + 2**31) % 2**32 - 2**31,
            "responseMimeType": "application/json" if output else None,
            "responseJsonSchema": output.schema if output else None,
        }
        if with_thinking and facts.thinking:
            config["thinkingConfig"] = self._thinking(conversation.effort, facts, omitted)
        if facts.penalties:
            config["presencePenalty"] = sampling.presence_penalty or None
            config["frequencyPenalty"] = sampling.frequency_penalty or None
        else:
            note_unsent(sampling, "presence_penalty", "frequency_penalty")
        note_refused(config, omitted)
        self.fields = jsontext.without_nulls(config | dict.fromkeys(omitted))
        self.optional |= {name: words for name, words in _TUNING.items() if name in self.fields}

    def _thinking(self, effort: Effort | None, facts: ModelFacts, omitted: Set[str]) -> Json:
        setting = facts.thinking_for(effort) if effort else None
        # Thought summaries keep a long think from looking like silence.
        config: Json = {"includeThoughts": setting != 0}
        field = "thinkingLevel" if isinstance(setting, str) else "thinkingBudget"
        if f"{field}={setting}" in omitted:
            note_change(f"The model refuses {field} {setting}, so it chose how much to think.")
        elif setting is not None:
            note_change(f"The effort {effort} was sent as {field} {setting}.")
            config[field] = setting
            self.optional[f"{field}={setting}"] = r"thinking.?(level|budget)|budget.*thinking"
        return config
