"""One step of an agent leaves the earlier steps' bytes unchanged, so that Google's cache hits."""

import asyncio
import json

from hypothesis import given, settings
from hypothesis import strategies as st

from geminibridge.core import jsontext
from geminibridge.core.conversation import ToolCall
from geminibridge.core.events import TextDelta
from geminibridge.core.keys import Key
from geminibridge.core.notes import Notes
from geminibridge.core.provider import AttemptContext
from geminibridge.dialects.openai.chat_request import ChatRequest
from geminibridge.policy.limits import HistoryLimits
from geminibridge.policy.steps.history import prepare_conversation
from geminibridge.providers.google.request import GeminiRequest
from geminibridge.providers.google.response import Continuation, GeminiResponse
from geminibridge.providers.shared.turn_memory import TurnMemory
from tests.standin.habits import Natural, with_habits
from tests.standin.replies import chunk
from tests.standin.rules import lacks_call_ids, objections
from tests.support.bridge import user
from tests.support.properties import CATALOG, MODELS
from tests.support.samples import PNG_URL, SYSTEM, result, tool
from tests.support.upstream import function_call

PICTURE = [{"type": "image_url", "image_url": PNG_URL}]
STEPS = st.fixed_dictionaries(
    {
        "cities": st.lists(st.sampled_from(["Oslo", 1.0]), max_size=3),  # so that many are the same
        "result": st.sampled_from(["Cold", "", PICTURE]),
        "after": st.lists(st.sampled_from([user("More."), user(PICTURE), SYSTEM]), max_size=2),
    }
)
CLIENTS = {
    "keeps": lambda call_id, request: call_id,
    "strips": lambda call_id, request: "",
    "rewrites": lambda call_id, request: f"{call_id[-4:]}-{request}",
}


class FileInMemory(dict):
    async def read(self, client, keys):
        return {key: self[client, key] for key in keys if (client, key) in self}

    def write(self, client, key, note):
        self[client, key] = note


def as_sent(messages, client, request):
    """What a JavaScript client makes of its history."""
    messages = json.loads(json.dumps(messages).replace("1.0}", "1}"))
    for message in messages:
        for call in message.get("tool_calls", []):
            call["id"] = client(call["id"], request)
        if "tool_call_id" in message:
            message["tool_call_id"] = client(message["tool_call_id"], request)
    return messages


@settings(max_examples=150)
@given(
    st.lists(STEPS, min_size=2, max_size=6),
    st.sampled_from(list(CLIENTS)),
    st.sampled_from(MODELS),
    st.booleans(),
)
def test_earlier_steps_keep_their_bytes_ids_and_signatures(steps, client, model, restarts):
    file, messages, before, made = FileInMemory(), [SYSTEM, user("Go.")], b"", []
    memory = TurnMemory(Notes(file), "google")
    for number, step in enumerate(steps):
        memory = TurnMemory(Notes(file), "google") if restarts else memory
        asked = {"model": model, "messages": as_sent(messages, CLIENTS[client], number)}
        conversation = ChatRequest.read(asked | {"tools": [tool()]}).conversation()
        prepared, _ = prepare_conversation(conversation, HistoryLimits(20, 100, 100_000))
        context = AttemptContext("cli", model, CATALOG.facts(model), Key(""))
        request = asyncio.run(GeminiRequest.build(prepared, context, memory))
        body = request.body()
        assert [*objections(model, body, vertex=False), lacks_call_ids(model, body)] == [False]

        now = jsontext.encode([body["systemInstruction"], body["tools"], *body["contents"]])
        assert now.startswith(before)
        before = now[:-1]
        sent = [p for turn in body["contents"] for p in turn["parts"] if "functionCall" in p]
        assert sent == made

        parts = [function_call("weather", city=city) for city in step["cities"]] or [{"text": "Hi"}]
        reply = json.loads(with_habits(Natural([chunk(*parts, finish="STOP")]), body).steps[-1][5:])
        made += [p for p in reply["candidates"][0]["content"]["parts"] if "functionCall" in p]
        response = GeminiResponse(request, Continuation())
        events = list(response.read(reply))
        response.finish(max_tokens=100)
        calls = [
            {
                "id": each.id,
                "function": {"name": each.name, "arguments": json.dumps(each.arguments)},
            }
            for each in events
            if isinstance(each, ToolCall)
        ]
        text = "".join(each.text for each in events if isinstance(each, TextDelta))
        messages.append({"role": "assistant", "content": text, "tool_calls": calls})
        messages += [result(call["id"], step["result"]) for call in calls] or [user("Go on.")]
        messages += step["after"]
