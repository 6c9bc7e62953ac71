"""An ACP agent that asks for what it must not get, and reports what it was told."""

import json
import sys
from pathlib import Path


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def ask(method, **params):
    send(id="mine", method=method, params={"sessionId": "s", **params})
    return next(reply for reply in map(json.loads, sys.stdin) if reply.get("id") == "mine")


for call in map(json.loads, sys.stdin):
    result = {"sessionId": "s"}
    if call["method"] == "session/prompt":
        if "retired" in json.dumps(call):
            reason = "This client is no longer supported for Gemini Code Assist for individuals."
            send(id=call["id"], error={"code": -32000, "message": reason})
            continue
        options = [{"optionId": kind, "kind": kind} for kind in ("allow_always", "reject_once")]
        told = [ask("session/request_permission", options=options), ask("fs/read_text_file")]
        if "give-up" in json.dumps(call):
            with Path(sys.argv[1]).open("a") as tally:
                tally.write("once\n")
            send(id=call["id"], result={"stopReason": "end_turn"})
            continue
        content = {"type": "text", "text": json.dumps(told) + " " * 200_000}
        if "misshapen" in json.dumps(call):
            content = "not an object"
        update = {"sessionUpdate": "agent_message_chunk", "content": content}
        send(method="session/update", params={"sessionId": "s", "update": update})
        usage = {"inputTokens": 2, "cachedReadTokens": 90, "outputTokens": 8, "totalTokens": 100}
        result = {"stopReason": "end_turn", "usage": usage}
    send(id=call["id"], result=result)
