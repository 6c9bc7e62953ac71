"""Work of real size, in each dialect, and the stand-in's answers to it."""

import base64
import io
import itertools
import json
import random
import sysconfig
from functools import cache
from pathlib import Path

from PIL import Image

from tests.standin.loopback import Reply, sse
from tests.support.bridge import CHAT, FLASH, user
from tests.support.upstream import pause

EMBEDDER = "gemini-embedding-001"
CHUNKS = 200
LONG = "a long answer"
PACED = "at Google's pace"
_COUNTS = itertools.count(7)
_STEPS = itertools.count()
_ENGLISH = "The quick brown fox jumps over the lazy dog, and then it rests. "
_NOT_ASCII = "素早い茶色の狐が跳ぶ。Быстрая лиса прыгает 🦊 "


def _chunk(text, index, prompt_tokens, finish=None):
    """As Google sends one: each has the counts so far."""
    candidate = {"content": {"parts": [{"text": text}], "role": "model"}, "index": 0}
    usage = {
        "promptTokenCount": prompt_tokens,
        "candidatesTokenCount": 12 * (index + 1),
        "totalTokenCount": prompt_tokens + 12 * (index + 1),
        "promptTokensDetails": [{"modality": "TEXT", "tokenCount": prompt_tokens}],
    }
    return {
        "candidates": [candidate | ({"finishReason": finish} if finish else {})],
        "usageMetadata": usage,
        "modelVersion": FLASH,
        "responseId": "c3RhbmQtaW4",
    }


@cache
def _first_chunks(words):
    return [sse(_chunk(f"{index} {words}", index, 7)) for index in range(CHUNKS - 1)]


@cache
def _vectors(count):
    dice = random.Random(count)
    vectors = [[round(dice.gauss(0, 0.018), 9) for _ in range(3072)] for _ in range(count)]
    return json.dumps({"embeddings": [{"values": vector} for vector in vectors]}).encode()


def respond(received):
    """Answers at once, and does not parse, so that it is the same work for every program."""
    if "EmbedContents" in received.target:
        return Reply([_vectors(received.raw.count(b'"parts"'))], 200, "application/json")
    ends = received.raw[:2000] + received.raw[-2000:]
    # No two answers have the same counts, so that no price is known from an earlier one.
    last = _chunk("Hello.", CHUNKS if LONG.encode() in ends else 0, next(_COUNTS), "STOP")
    if ":generateContent" in received.target:
        return Reply([json.dumps(last).encode()], 200, "application/json")
    if LONG.encode() not in ends:
        return Reply([sse(last)])
    chunks = [*_first_chunks(_NOT_ASCII if b"in Japanese" in ends else _ENGLISH), sse(last)]
    if PACED.encode() in ends:
        return Reply([step for chunk in chunks for step in (pause(0.02), chunk)])
    return Reply(chunks)


@cache
def _pages(is_ascii):
    """Real source code, in the pieces that an agent reads."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    texts = [file.read_text("utf-8")[2000:5850] for file in files if file.stat().st_size > 6000]
    return texts if is_ascii else [text[:2600] + _NOT_ASCII * 18 for text in texts]


@cache
def _tools():
    def field(number):
        return {"type": "string", "description": f"What the field {number} is for. " * 3}

    return [
        {
            "name": f"tool_{number}",
            "description": "Says at some length what this tool does, and when to use it. " * 12,
            "parameters": {
                "type": "object",
                "properties": {f"field_{index}": field(index) for index in range(6)},
                "required": ["field_0"],
            },
        }
        for number in range(25)
    ]


def _steps(count, is_ascii):
    """Each is an id, a name, the arguments and the result. The last one is new each time."""
    pages = _pages(is_ascii)
    for step in range(count):
        is_last = step == count - 1
        mark = f"new {next(_STEPS)}" if is_last else step
        arguments = {"field_0": f"src/module_{mark}.py"}
        yield (
            f"call_{step}",
            f"tool_{step % 25}",
            arguments,
            f"# {mark}\n{pages[step % len(pages)]}",
        )


def _task(is_ascii):
    return f"Give {LONG}{'' if is_ascii else ' in Japanese'}."


def openai_turn(steps=150, *, is_ascii=True):
    messages = [user(_task(is_ascii))]
    for call_id, name, arguments, result in _steps(steps, is_ascii):
        call = {"name": name, "arguments": json.dumps(arguments)}
        calls = [{"id": call_id, "type": "function", "function": call}]
        messages.append({"role": "assistant", "content": None, "tool_calls": calls})
        messages.append({"role": "tool", "tool_call_id": call_id, "content": result})
    tools = [{"type": "function", "function": tool} for tool in _tools()]
    return CHAT, {"model": FLASH, "messages": messages, "tools": tools, "stream": True}


def responses_turn(steps=150, *, is_ascii=True):
    items = [user(_task(is_ascii))]
    for call_id, name, arguments, result in _steps(steps, is_ascii):
        call = {"name": name, "arguments": json.dumps(arguments)}
        items.append({"type": "function_call", "call_id": call_id, **call})
        items.append({"type": "function_call_output", "call_id": call_id, "output": result})
    tools = [{"type": "function", **tool} for tool in _tools()]
    body = {"model": FLASH, "input": items, "tools": tools, "stream": True, "store": False}
    return "/v1/responses", body


def anthropic_turn(steps=150, *, is_ascii=True):
    messages = [user(_task(is_ascii))]
    for call_id, name, arguments, result in _steps(steps, is_ascii):
        call = {"type": "tool_use", "id": call_id, "name": name, "input": arguments}
        messages.append({"role": "assistant", "content": [call]})
        messages.append(user([{"type": "tool_result", "tool_use_id": call_id, "content": result}]))
    tools = [
        {"name": t["name"], "description": t["description"], "input_schema": t["parameters"]}
        for t in _tools()
    ]
    body = {"model": FLASH, "messages": messages, "tools": tools, "stream": True}
    return "/v1/messages", body | {"max_tokens": 32_000}


def ollama_turn(steps=150, *, is_ascii=True):
    messages = [user(_task(is_ascii))]
    for _, name, arguments, result in _steps(steps, is_ascii):
        calls = [{"function": {"name": name, "arguments": arguments}}]
        messages.append({"role": "assistant", "content": "", "tool_calls": calls})
        messages.append({"role": "tool", "tool_name": name, "content": result})
    tools = [{"type": "function", "function": tool} for tool in _tools()]
    return "/api/chat", {"model": FLASH, "messages": messages, "tools": tools}


def gemini_turn(steps=150, *, is_ascii=True):
    contents = [{"role": "user", "parts": [{"text": _task(is_ascii)}]}]
    for _, name, arguments, result in _steps(steps, is_ascii):
        call = {"functionCall": {"name": name, "args": arguments}, "thoughtSignature": "c2ln"}
        answer = {"functionResponse": {"name": name, "response": {"output": result}}}
        contents += [{"role": "model", "parts": [call]}, {"role": "user", "parts": [answer]}]
    body = {"contents": contents, "tools": [{"functionDeclarations": _tools()}]}
    return f"/v1beta/models/{FLASH}:streamGenerateContent?alt=sse", body


TURNS = {
    "OpenAI's chat": openai_turn,
    "Responses": responses_turn,
    "Anthropic's": anthropic_turn,
    "Ollama's": ollama_turn,
    "Gemini's": gemini_turn,
}


def stream():
    return CHAT, {"model": FLASH, "messages": [user(_task(True))], "stream": True}


def paced_stream():
    return CHAT, {"model": FLASH, "messages": [user(f"{_task(True)} {PACED}")], "stream": True}


def one_word():
    return CHAT, {"model": FLASH, "messages": [user(f"hi {next(_STEPS)}")]}


@cache
def _jpeg(size):
    """A real picture, padded after its end, as cameras pad theirs."""
    file = io.BytesIO()
    Image.effect_noise((640, 480), 64).save(file, "JPEG")
    return base64.b64encode(
        file.getvalue() + random.Random(0).randbytes(size - file.tell())
    ).decode()


def photo(size=4_000_000):
    image = {"type": "image_url", "image_url": {"url": f"data:image/jpeg;base64,{_jpeg(size)}"}}
    content = [{"type": "text", "text": f"What is in picture {next(_STEPS)}?"}, image]
    return CHAT, {"model": FLASH, "messages": [user(content)]}


def embeddings(count=100, **fields):
    texts = [f"{next(_STEPS)} {_ENGLISH * 8}" for _ in range(count)]
    return "/v1/embeddings", {"model": EMBEDDER, "input": texts, **fields}
