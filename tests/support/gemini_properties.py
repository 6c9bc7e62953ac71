"""What must hold for any body in Gemini's own API, whether it is relayed or translated."""

import json
from functools import partial

from geminibridge.core import jsontext
from geminibridge.core.errors import InvalidRequest
from geminibridge.core.keys import Key
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext
from geminibridge.core.token_estimates import estimated_tokens
from geminibridge.dialects.gemini.embeddings import TranslatableEmbedding
from geminibridge.dialects.gemini.generation import TranslatableGeneration
from geminibridge.dialects.shared.bodies import parse_body
from geminibridge.google_api.fields import pop_list
from geminibridge.policy.history import WINDOW_NOTICE
from geminibridge.policy.limits import HistoryLimits
from geminibridge.providers.google.addressing import with_model
from geminibridge.providers.openai.request import CompletionBody
from geminibridge.providers.shared.turn_memory import History, TurnMemory
from geminibridge.settings import Settings
from geminibridge.vendors import VERTEX
from tests.support.properties import CATALOG, MODELS, damaged, prepared
from tests.support.samples import CITY, PNG

_MODEL = MODELS[0]
_PLAIN, _STRICT = Settings(), Settings(gemini_safety_threshold="BLOCK_ONLY_HIGH")
_PICTURE = {"inline_data": {"mime_type": "image/png", "data": PNG}}
_SCHEMA = {"type": "OBJECT", "properties": {"a": {"type": "ARRAY", "minItems": "1", "items": {}}}}
_RESULT = {"name": "weather", "response": {"sky": "clear"}, "parts": [_PICTURE]}
_CHAT = {
    "system_instruction": {"parts": {"text": "Be brief."}},
    "contents": [
        {"role": "user", "parts": [{"text": "a"}, _PICTURE]},
        {"role": "model", "parts": [{"text": "b", "thought": True}, {"text": "c"}]},
        {"role": "user", "parts": [{"text": "d"}]},
    ],
    "generationConfig": {
        "maxOutputTokens": 5,
        "stopSequences": ["x"],
        "responseModalities": ["TEXT"],
        "responseSchema": _SCHEMA,
        "thinking_config": {"thinkingLevel": "low", "includeThoughts": True},
    },
    "safetySettings": [{"category": "HARM_CATEGORY_HARASSMENT", "threshold": "OFF"}],
    "neverHeardOf": [1.5],
}
_AGENT = {
    "contents": [
        {"parts": [{"text": "a"}]},
        {"role": "model", "parts": [{"functionCall": {"name": "weather", "args": {"city": "b"}}}]},
        {"role": "user", "parts": [{"functionResponse": _RESULT}]},
    ],
    "tools": [
        {"functionDeclarations": [{"name": "weather", "parametersJsonSchema": CITY}]},
        {"function_declarations": {"name": "look", "parameters": _SCHEMA}},
    ],
    "toolConfig": {"functionCallingConfig": {"mode": "ANY", "allowedFunctionNames": ["weather"]}},
}
_BATCH = {"requests": [{"content": {"parts": [{"text": "a"}]}, "outputDimensionality": 8}] * 2}


def _relay(raw):
    """Checks that only the window and `store` change a body, and that the rest cannot fail."""
    expected = parse_body(raw)
    request = TranslatableGeneration.read(parse_body(raw), _MODEL, streamed=True)
    limits = HistoryLimits(1, 100, 100_000)
    strict = prepared(request, limits, _STRICT, searches=True, platform=VERTEX)
    jsontext.encode(with_model(strict.request.body, _MODEL, vertex=True))
    plain = prepared(request, limits, _PLAIN)
    assert estimated_tokens(plain.outline) >= 0
    plain.outline.needs()
    if dropped := plain.dropped_messages:
        del expected["contents"][:dropped]
    sent = json.loads(jsontext.encode(with_model(plain.request.body, _MODEL, vertex=False)))
    if dropped:
        for spelling in ("systemInstruction", "system_instruction"):
            expected.pop(spelling, None)
        told = [sent.pop(name, None) for name in ("systemInstruction", "system_instruction")]
        assert WINDOW_NOTICE[:30] in str(told)
    assert sent == expected | {"store": False}
    assert expected["contents"] != []
    assert request.rewrite_text(lambda text, *_: text) == request


def _translate(raw):
    request = TranslatableGeneration.read(parse_body(raw), _MODEL, streamed=True)
    asked = prepared(request.translate()).request
    context = AttemptContext("other", _MODEL, CATALOG.facts(_MODEL), Key(""))
    history = History(asked, context, TurnMemory(Notes(), "other"))
    body = CompletionBody(asked, context, history).fields
    json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
    assert body["messages"]
    assert all(isinstance(tool.parameters, dict | None) for tool in asked.tools)


def _embed(raw):
    request = TranslatableEmbedding.read(parse_body(raw), _MODEL, is_batch=True)
    texts = request.translate().texts
    assert len(texts) == len(pop_list(dict(request.body), "requests"))
    assert all(texts)


def _refused_or_held(check, raw):
    try:
        check(raw)
    except InvalidRequest as error:
        assert error.message.endswith(".")


CHECKS = {
    "gemini-relayed-chat": (_relay, _CHAT),
    "gemini-relayed-agent": (_relay, _AGENT),
    "gemini-translated-chat": (_translate, _CHAT),
    "gemini-translated-agent": (_translate, _AGENT),
    "gemini-embeddings": (_embed, _BATCH),
}
TARGETS = {
    name: (damaged(sample), partial(_refused_or_held, check))
    for name, (check, sample) in CHECKS.items()
}
