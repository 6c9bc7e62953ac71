"""The same conversation, in each dialect, reaches Gemini as the same body."""

import pytest

from tests.support.bridge import CHAT, FLASH, user
from tests.support.samples import (
    CITY,
    PLACEHOLDER_SIGNATURE,
    PNG,
    PNG_PART,
    PNG_URL,
    called,
    response_part,
    result,
    tool,
    turn,
)
from tests.support.upstream import function_call

SYSTEM = {"role": "system", "content": "Be brief."}
OSLO = {"city": "Oslo"}
SOURCE = {"type": "base64", "media_type": "image/png", "data": PNG}
REQUESTS = {
    CHAT: {
        "messages": [
            SYSTEM,
            user([{"type": "text", "text": "Here?"}, {"type": "image_url", "image_url": PNG_URL}]),
            called("a"),
            result("a", "Cold"),
        ],
        "tools": [tool()],
        "temperature": 0.5,
        "max_tokens": 99,
    },
    "/v1/responses": {
        "instructions": "Be brief.",
        "input": [
            user(
                [
                    {"type": "input_text", "text": "Here?"},
                    {"type": "input_image", "image_url": PNG_URL},
                ]
            ),
            {"type": "function_call", "call_id": "a", **called("a")["tool_calls"][0]["function"]},
            {"type": "function_call_output", "call_id": "a", "output": "Cold"},
        ],
        "tools": [{"type": "function", **tool()["function"]}],
        "temperature": 0.5,
        "max_output_tokens": 99,
    },
    "/api/chat": {
        "messages": [
            SYSTEM,
            {**user("Here?"), "images": [PNG]},
            {
                "role": "assistant",
                "tool_calls": [{"function": {"name": "weather", "arguments": OSLO}}],
            },
            {"role": "tool", "content": "Cold"},
        ],
        "tools": [tool()],
        "options": {"temperature": 0.5, "num_predict": 99},
    },
    "/v1/messages": {
        "system": "Be brief.",
        "messages": [
            user([{"type": "text", "text": "Here?"}, {"type": "image", "source": SOURCE}]),
            {
                "role": "assistant",
                "content": [{"type": "tool_use", "id": "a", "name": "weather", "input": OSLO}],
            },
            user([{"type": "tool_result", "tool_use_id": "a", "content": "Cold"}]),
        ],
        "tools": [{"name": "weather", "description": "Looks it up.", "input_schema": CITY}],
        "temperature": 0.5,
        "max_tokens": 99,
    },
}


@pytest.mark.parametrize("path", REQUESTS)
def test_the_body_is_the_same(bridge, upstream, path):
    assert bridge.http.post(path, json={"model": FLASH, **REQUESTS[path]}).status_code == 200
    declaration = {"name": "weather", "description": "Looks it up.", "parametersJsonSchema": CITY}
    assert upstream.body == {
        "systemInstruction": turn("user", "Be brief."),
        "contents": [
            {"role": "user", "parts": [{"text": "Here?"}, PNG_PART]},
            {"role": "model", "parts": [function_call("weather", PLACEHOLDER_SIGNATURE, **OSLO)]},
            {"role": "user", "parts": [response_part("Cold")]},
        ],
        "tools": [{"functionDeclarations": [declaration]}],
        "generationConfig": {
            "temperature": 0.5,
            "maxOutputTokens": 99,
            "thinkingConfig": {"includeThoughts": True},
        },
        "store": False,
    }


@pytest.mark.parametrize("path", REQUESTS)
def test_the_window_is_the_same(bridge, upstream, path):
    field = "input" if path == "/v1/responses" else "messages"
    response = bridge.http.post(path, json={"model": FLASH, field: [user("Hi")] * 23})
    assert response.headers["x-geminibridge-dropped-messages"] == "3"
    assert len(upstream.body["contents"]) == 20
