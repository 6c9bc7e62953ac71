"""What must hold for any input. The tests try a few hundred; the fuzz run tries many more."""

import asyncio
import json
from contextlib import suppress

from hypothesis import strategies as st

from geminibridge.config.routes_file import AcpSpec
from geminibridge.core import jsontext
from geminibridge.core.caller import Caller
from geminibridge.core.conversation import Message
from geminibridge.core.errors import BridgeError, InvalidRequest
from geminibridge.core.keys import Key
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext, Upstream
from geminibridge.dialects.anthropic.request import MessagesRequest
from geminibridge.dialects.ollama.request import ChatRequest as OllamaChatRequest
from geminibridge.dialects.ollama.request import GenerateRequest
from geminibridge.dialects.openai.chat_request import ChatRequest
from geminibridge.dialects.openai.responses_request import ResponsesRequest
from geminibridge.dialects.openai.text_completions import CompletionRequest
from geminibridge.dialects.shared.bodies import parse_body
from geminibridge.google_api.steps import SafetyStep, StoreStep, takes_system_text
from geminibridge.policy.limits import HistoryLimits, Limits
from geminibridge.policy.pipeline import Outbound, Pipeline
from geminibridge.policy.steps.effort import EffortStep
from geminibridge.policy.steps.history import HistoryStep
from geminibridge.policy.steps.output_cap import OutputCapStep
from geminibridge.policy.steps.search import SearchStep
from geminibridge.policy.targets import Route, Target
from geminibridge.providers.acp.connection import Connection, ProtocolViolation
from geminibridge.providers.acp.launchers import OtherAgent
from geminibridge.providers.google.catalog import gemini_catalog
from geminibridge.providers.google.request import SCHEMA_REWRITES, GeminiRequest
from geminibridge.providers.shared.optional_fields import retrying_without_refused
from geminibridge.providers.shared.turn_memory import TurnMemory
from geminibridge.settings import Settings
from geminibridge.vendors import GEMINI_API
from tests.standin.rules import lacks_call_ids, objections
from tests.support.discovery_document import unknown_fields
from tests.support.samples import CITY, ONE_CONVERSATION, PNG, PNG_URL, called, result, tool

CATALOG = gemini_catalog()
MODELS = ["gemini-3.8-flash", "gemini-3.5-flash-lite", "gemini-4-neon", "gemini-2.5-flash"]
_LIMITS, _SETTINGS = HistoryLimits(20, 100, 100_000), Settings()
_TUNING = {"stop": ["x"], "seed": 1, "top_p": 1, "presence_penalty": 1, "stream": True}
_SCHEMA = {"type": "json_schema", "schema": CITY}


def _responses(request):
    return request.conversation([item for item in request.input if isinstance(item, Message)])


PARSERS = {
    "chat": (
        lambda body: [ChatRequest.read(body).conversation()],
        ONE_CONVERSATION["/v1/chat/completions"]
        | _TUNING
        | {"tool_choice": tool(), "reasoning_effort": "low", "n": 1, "modalities": ["text"]}
        | {"response_format": {"type": "json_schema", "json_schema": _SCHEMA}},
    ),
    "completions": (
        lambda body: CompletionRequest.read(body).choices(),
        _TUNING | {"prompt": ["a"], "suffix": "b", "echo": True, "n": 2, "best_of": 1},
    ),
    "responses": (
        lambda body: [_responses(ResponsesRequest.read(body))],
        ONE_CONVERSATION["/v1/responses"]
        | {"tool_choice": "auto", "text": {"format": _SCHEMA}, "reasoning": {"effort": "low"}},
    ),
    "ollama-chat": (
        lambda body: [OllamaChatRequest.read(body).conversation()],
        ONE_CONVERSATION["/api/chat"] | {"format": "json", "think": True, "keep_alive": 0},
    ),
    "ollama-generate": (
        lambda body: [GenerateRequest.read(body).conversation()],
        {"prompt": "a", "suffix": "b", "system": "c", "images": [PNG], "options": _TUNING},
    ),
    "anthropic": (
        lambda body: [MessagesRequest.read(body).conversation()],
        ONE_CONVERSATION["/v1/messages"]
        | {"tool_choice": {"type": "tool", "name": "weather"}, "stop_sequences": ["x"]}
        | {
            "thinking": {"type": "enabled", "budget_tokens": 1},
            "output_config": {"format": _SCHEMA},
        },
    ),
}

_WORDS = st.sampled_from(["", "user", "assistant", "system", "tool", "text", "function", "a", PNG])
_ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=8)
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _WORDS | _ANY_TEXT,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["type", "role", "name", "text", "id"]), inner, max_size=3
        )
    ),
    max_leaves=5,
)


def _places(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


@st.composite
def damaged(draw, sample):
    """The sample as bytes, with a few of its values removed or replaced by any other."""
    document = json.loads(json.dumps(sample))
    for _ in range(draw(st.integers(1, 3))):
        places = list(_places(document))
        holder, key = places[draw(st.integers(0, len(places) - 1))]
        if draw(st.booleans()) or len(document) == 1:
            holder[key] = draw(ANY_JSON)
        else:
            del holder[key]
    return json.dumps(document).encode()


def damaged_requests(parser):
    return damaged({"model": "gemini", **PARSERS[parser][1]})


def prepared(request, limits=_LIMITS, settings=_SETTINGS, model=MODELS[0], searches=False, **place):
    """Takes a request through the steps that change its content, on its way to Google."""
    upstream = Upstream("google", frozenset(), True, None, native_api=GEMINI_API, **place)
    target = Target(upstream, model, CATALOG.facts(model))
    route, caller = Route(model, (target,), searches=searches), Caller("", "", "test")
    outbound = Outbound(request, request, caller, route, target, Limits(limits, 30, 600))
    steps = [HistoryStep(takes_system_text), SearchStep(), EffortStep(), OutputCapStep()]
    steps += [StoreStep(may_store=False), SafetyStep(settings.gemini_safety_threshold)]
    return at_once(Pipeline(steps).prepare(outbound))


def at_once(coroutine):
    """With small requests and no file of notes, nothing waits, so no event loop is needed."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it waited")


def gemini_request(conversation, context, omitted=frozenset(), notes=None):
    memory = TurnMemory(notes or Notes(), GEMINI_API)
    return at_once(GeminiRequest.build(conversation, context, memory, omitted))


def assert_google_accepts(conversation, model=MODELS[0]):
    asked = prepared(conversation, model=model).request
    context = AttemptContext("cli", model, CATALOG.facts(model), Key(""))
    first = gemini_request(asked, context)
    body = first.body()
    if objection := next(iter(objections(model, body, vertex=False)), None):
        # A schema goes as it came, and is rewritten for the second attempt.
        refusal = InvalidRequest(objection)
        with suppress(InvalidRequest), retrying_without_refused(context, first.optional_fields):
            raise refusal
        refused = refusal.refused_fields & {field.name for field in SCHEMA_REWRITES}
        body = gemini_request(asked, context, refused).body()
    json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
    assert list(objections(model, body, vertex=False)) == []
    assert not lacks_call_ids(model, body)
    assert unknown_fields(":streamGenerateContent", body) == []
    return body


def assert_refused_or_accepted(parser, raw):
    try:
        for conversation in filter(None, PARSERS[parser][0](parse_body(raw))):
            assert_google_accepts(conversation)
    except InvalidRequest as error:
        assert error.message.endswith(".")


_TEXT = st.text(min_size=1, max_size=5)
_IDS = st.sampled_from(["", "a", "b", "c"])
_NAMES = st.sampled_from(["weather", "1st", "a b", "x" * 130])
_CONTENT = _TEXT | st.lists(
    _TEXT.map(lambda text: {"type": "text", "text": text})
    | st.just({"type": "image_url", "image_url": {"url": PNG_URL}}),
    min_size=1,
    max_size=2,
)
_MESSAGES = st.one_of(
    st.fixed_dictionaries({"role": st.just("user"), "content": _CONTENT}),
    st.fixed_dictionaries(
        {
            "role": st.sampled_from(["system", "assistant"]),
            "content": st.none() | st.text(max_size=2),
        }
    ),
    st.builds(lambda ids, name: called(*ids, name=name), st.lists(_IDS, max_size=3), _NAMES),
    st.builds(result, _IDS, _CONTENT | st.just("")),
)
VALID_CHATS = st.fixed_dictionaries(
    {
        "model": st.sampled_from(MODELS),
        "messages": st.lists(_MESSAGES, max_size=25)
        .map(lambda messages: [*messages, {"role": "user", "content": "Hi"}])
        .flatmap(st.permutations),
    },
    optional={
        "tools": st.lists(_NAMES.map(tool), max_size=3),
        "tool_choice": st.sampled_from(["auto", "none"]),
        "reasoning_effort": st.sampled_from(["none", "minimal", "medium", "xhigh"]),
        "stop": st.lists(st.text(max_size=2), max_size=8),
        "max_tokens": st.integers(1, 2000) | st.integers(65_000, 2**40),
        "seed": st.integers(-(2**63), 2**63),
        "presence_penalty": st.floats(-2, 2),
    },
)

_UPDATE = {"sessionUpdate": "agent_thought_chunk", "content": {"text": "a"}, "_meta": {"retry": 0}}
ACP_LINES = st.lists(
    st.binary(max_size=20)
    | st.sampled_from(
        [
            {"id": 1, "result": {"stopReason": "end_turn"}},
            {"id": 1, "error": {"code": 429, "message": "No", "data": {"details": "Why"}}},
            {"method": "session/update", "params": {"sessionId": "s", "update": _UPDATE}},
            {
                "id": 7,
                "method": "session/request_permission",
                "params": {"options": [{"kind": "allow_once", "optionId": "granted"}]},
            },
        ]
    ).flatmap(damaged),
    max_size=4,
)


def assert_reader_survives(lines):
    async def read():
        written, updates = [], []
        connection = Connection(written.append)
        connection.listeners["s"] = updates.append
        reply = connection.call("session/prompt", {})
        with suppress(ProtocolViolation):
            for line in lines:
                connection.receive(line)
        for update in updates:
            with suppress(BridgeError):
                assert isinstance(OtherAgent("a", AcpSpec(), None).output_in(update).text, str)
        connection.end(BridgeError("Over."))
        assert reply.exception() or isinstance(reply.result(), dict)
        assert all(jsontext.parse(line) and b"granted" not in line for line in written)

    asyncio.run(read())
