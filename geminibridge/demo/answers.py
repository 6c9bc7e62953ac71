"""The upstream of --demo. Every answer says that it is a demo."""

import asyncio
import json
import re
import uuid
from functools import partial
from typing import Any

from geminibridge.demo.loopback import Received, Reply, Step, json_reply, sse
from geminibridge.demo.replies import (
    Json,
    as_whole,
    chunk,
    demo_picture,
    demo_sound,
    grounded,
    inline,
    normalized,
    refusal,
    vector_for,
)

LABEL = "GeminiBridge demo: this comes from an offline stand-in, not from Gemini."


def demo_upstream(received: Received) -> Reply:
    match received.target.partition("?")[0].rpartition(":")[2]:
        case "/v1beta/interactions":
            return _interaction(received.body)
        case "streamGenerateContent":
            return demo_answer(received)
        case "generateContent":
            return as_whole(demo_answer(received))
        case "countTokens":
            return json_reply({"totalTokens": len(received.raw) // 4})
        case "embedContent":
            return json_reply({"embedding": _embedding(normalized(received.body))})
        case "batchEmbedContents":
            asked = normalized(received.body)["requests"]
            return json_reply({"embeddings": [_embedding(each) for each in asked]})
    return refusal(400, "The demo stores nothing. For this, start the bridge without --demo.")


def _interaction(body: Json) -> Reply:
    said = {"type": "text", "text": LABEL}
    made = {"id": f"demo-{uuid.uuid4()}", "status": "completed", "model": body.get("model")}
    if not body.get("stream"):
        return json_reply(made | {"steps": [{"type": "model_output", "content": [said]}]})
    events: dict[str, Json] = {
        "interaction.created": {"interaction": made | {"status": "in_progress"}},
        "step.start": {"index": 0, "step": {"type": "model_output"}},
        "step.delta": {"index": 0, "delta": said},
        "step.stop": {"index": 0},
        "interaction.completed": {"interaction": made},
    }
    return Reply([sse({"event_type": kind, **fields}) for kind, fields in events.items()])


def _embedding(request: Json) -> Json:
    text = "".join(part.get("text", "") for part in request["content"]["parts"])
    return {"values": vector_for(text, request.get("outputDimensionality"))}


def demo_answer(received: Received) -> Reply:
    body = normalized(received.body)
    config = body.get("generationConfig") or {}
    if "AUDIO" in config.get("responseModalities", ()):
        return Reply([chunk(inline("audio/L16;rate=24000", demo_sound()), finish="STOP")])
    if "IMAGE" in config.get("responseModalities", ()):
        return Reply([chunk({"text": LABEL}, inline("image/png", demo_picture()), finish="STOP")])
    if "audioTranscriptionConfig" in config:
        heard = {"text": LABEL, "endOffset": "1s"}
        return Reply([chunk({"audioTranscription": heard}, finish="STOP")])
    if config.get("responseMimeType") == "application/json":
        schema = config.get("responseJsonSchema") or config.get("responseSchema")
        text = json.dumps(_sample(schema, schema) if schema else {"demo": LABEL})
    else:
        text = (
            f"{LABEL} Your client is connected, and sent {len(body['contents'])} message(s). "
            "For real answers, set GEMINI_API_KEY and start without --demo."
        )
    steps: list[Step] = []
    for words in re.findall(r"(?:\S+\s*){1,3}", text):
        steps += [chunk({"text": words}), partial(asyncio.sleep, 0.02)]
    counts = {"promptTokenCount": len(received.raw) // 4, "candidatesTokenCount": len(text) // 4}
    if any(tool.keys() & {"googleSearch", "urlContext"} for tool in body.get("tools") or ()):
        steps.append(grounded(text, text[:20], "https://example.com/", "A demo source"))
    return Reply([*steps, chunk(*_demanded_call(body), finish="STOP", **counts)])


def _demanded_call(body: Json) -> list[Json]:
    """Returns a tool call only if the request demands one, since an agent would run it."""
    config = (body.get("toolConfig") or {}).get("functionCallingConfig") or {}
    if config.get("mode") != "ANY":
        return []
    functions = [each for tool in body["tools"] for each in tool.get("functionDeclarations", [])]
    declared = {each["name"]: each for each in functions}
    name = next(iter(config.get("allowedFunctionNames") or declared))
    schema = declared[name].get("parametersJsonSchema") or declared[name].get("parameters", {})
    arguments = _sample({"type": "object", **schema}, schema)
    return [{"functionCall": {"name": name, "args": arguments}}]


def _sample(schema: Any, root: Json, depth: int = 0) -> Any:
    if not isinstance(schema, dict) or depth > 8:
        return None
    if "$ref" in schema:
        definitions = root.get("$defs") or root.get("definitions") or {}
        return _sample(definitions.get(schema["$ref"].rsplit("/")[-1], root), root, depth + 1)
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return _sample(options[0], root, depth + 1)
    if "const" in schema or schema.get("enum"):
        return schema["const"] if "const" in schema else schema["enum"][0]
    kind = schema.get("type", "string")
    match (kind[0] if isinstance(kind, list) else kind).lower():
        case "object":
            properties = schema.get("properties", {})
            return {name: _sample(each, root, depth + 1) for name, each in properties.items()}
        case "array":
            return [_sample(schema.get("items", {}), root, depth + 1)] if depth < 4 else []
        case "integer" | "number":
            return schema.get("minimum", 0)
        case "boolean":
            return False
        case "null":
            return None
    return LABEL
