"""Strict stand-ins for OpenAI, Anthropic, Ollama and a token service, and their reply shapes."""

import json
import re
from urllib.parse import parse_qs

from tests.standin.loopback import Reply, json_reply, sse

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


def error_reply(status, message, **headers):
    reply = json_reply({"error": {"type": "error", "message": message}}, status)
    reply.headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return reply


def _refusing(objections):
    def rules(generate):
        def respond(received):
            objection = next(objections(received), None)
            return error_reply(400, objection) if objection else generate(received)

        return respond

    return rules


@_refusing
def openai_rules(received):
    if received.target == "/v1/embeddings":
        return
    if received.target != "/v1/chat/completions":
        yield "Unknown path."
    body, waiting = received.body, []
    for message in body["messages"]:
        if message["role"] == "tool":
            if not waiting or waiting.pop(0) != message["tool_call_id"]:
                yield "A tool message must answer a preceding call."
        elif waiting:
            yield "Each call needs a tool message."
        waiting += [call["id"] for call in message.get("tool_calls", [])]
    if not all(_NAME.fullmatch(tool["function"]["name"]) for tool in body.get("tools", [])):
        yield "Invalid tool name."
    if body.get("tools") == [] or ("tool_choice" in body and "tools" not in body):
        yield "tools must not be empty."
    must_not_reason = body.get("tools") and re.match(r"gpt-(5\.6|6)", body["model"])
    if must_not_reason and body.get("reasoning_effort") != "none":
        yield (
            f"Function tools with reasoning_effort are not supported for {body['model']} in "
            "/v1/chat/completions. To use function tools, use /v1/responses or set "
            "reasoning_effort to 'none'."
        )
    if len(body.get("stop", [])) > 4:
        yield "stop takes at most 4 entries."


@_refusing
def anthropic_rules(received):
    if received.target != "/v1/messages" or "anthropic-version" not in received.headers:
        yield "Unknown path or version."
    body, waiting = received.body, []
    if "max_tokens" not in body or body.keys() & {"temperature", "top_p"}:
        yield "max_tokens is required, and sampling is not supported."
    for message in body["messages"]:
        blocks = message["content"]
        if message["role"] not in ("user", "assistant") or not blocks:
            yield "Invalid message."
        if [b["tool_use_id"] for b in blocks if b["type"] == "tool_result"] != waiting:
            yield "Each tool_use needs a tool_result in the next message."
        waiting = [block["id"] for block in blocks if block["type"] == "tool_use"]
        if any(block.get("signature") == "stale" for block in blocks):
            yield "Invalid `signature` in `thinking` block"
    if not all(_NAME.fullmatch(tool["name"]) for tool in body.get("tools", [])):
        yield "Invalid tool name."


@_refusing
def ollama_rules(received):
    body = received.body
    if received.target not in ("/api/chat", "/api/generate", "/api/embed", "/api/show"):
        yield "Unknown path."
    if not body.get("model"):
        yield "model is required"
    if not isinstance(body.get("options", {}).get("stop", []), list):
        yield "option stop must be an array"
    for message in body.get("messages", []):
        if not isinstance(message["content"], str):
            yield "content must be a string"
        if any(image.startswith("data:") for image in message.get("images", [])):
            yield "illegal base64 data"
        for call in message.get("tool_calls", []):
            if not isinstance(call["function"]["arguments"], dict):
                yield "arguments must be an object"


@_refusing
def token_service_rules(received):
    """OAuth's token endpoint, for a service account's grant and for a token exchange."""
    form = parse_qs(received.raw.decode())
    proofs = {
        "urn:ietf:params:oauth:grant-type:jwt-bearer": "assertion",
        "urn:ietf:params:oauth:grant-type:token-exchange": "subject_token",
    }
    if received.target != "/token":
        yield "Unknown path."
    if proofs.get(form.get("grant_type", [""])[0]) not in form:
        yield "invalid_grant"


def ollama_error(status, message):
    return json_reply({"error": message}, status)


def ollama_reply(*steps, calls=(), ending="stop"):
    def line(**fields):
        return f"{json.dumps(fields)}\n".encode()

    steps = [line(message={"content": s}) if isinstance(s, str) else s for s in steps]
    for name, arguments in calls:
        call = {"function": {"name": name, "arguments": arguments}}
        steps.append(line(message={"tool_calls": [call]}))
    if ending:
        steps.append(line(done=True, done_reason=ending, prompt_eval_count=7, eval_count=3))
    return Reply(steps, content_type="application/x-ndjson")


def openai_delta(finish=None, **delta):
    return sse({"choices": [{"index": 0, "delta": delta, "finish_reason": finish}]})


def openai_reply(*steps, calls=(), ending="stop"):
    """Strings are text. With no `ending`, the stream just stops."""
    steps = [openai_delta(content=step) if isinstance(step, str) else step for step in steps]
    for index, (name, arguments) in enumerate(calls):
        text = json.dumps(arguments)
        for function in ({"name": name, "arguments": text[:3]}, {"arguments": text[3:]}):
            steps.append(openai_delta(tool_calls=[{"index": index, "function": function}]))
    if ending:
        usage = {"prompt_tokens": 7, "completion_tokens": 3, "total_tokens": 10}
        steps += [openai_delta(ending), sse({"choices": [], "usage": usage}), b"data: [DONE]\n\n"]
    return Reply(steps)


def anthropic_event(kind, **fields):
    return f"event: {kind}\n".encode() + sse({"type": kind, **fields})


def anthropic_reply(*steps, calls=(), ending="stop"):
    event = anthropic_event

    def delta(index, **fields):
        return event("content_block_delta", index=index, delta=fields)

    counts = {"input_tokens": 5, "cache_read_input_tokens": 2, "output_tokens": 1}
    steps = [
        event("message_start", message={"usage": counts}),
        event("content_block_start", index=0, content_block={"type": "text", "text": ""}),
        event("ping"),
        *(delta(0, type="text_delta", text=s) if isinstance(s, str) else s for s in steps),
    ]
    for index, (name, arguments) in enumerate(calls, start=1):
        block, text = {"type": "tool_use", "id": "t", "name": name}, json.dumps(arguments)
        steps.append(event("content_block_start", index=index, content_block=block))
        steps += [
            delta(index, type="input_json_delta", partial_json=p) for p in (text[:3], text[3:])
        ]
    if ending:
        reason = {"stop": "end_turn", "length": "max_tokens"}[ending]
        steps.append(
            event("message_delta", delta={"stop_reason": reason}, usage={"output_tokens": 3})
        )
        steps.append(event("message_stop"))
    return Reply(steps)
