"""The same conversation, in each dialect, reaches Gemini as the same body."""

import pytest

from tests.support.bridge import FLASH, user
from tests.support.samples import (
    CITY,
    ONE_CONVERSATION,
    OSLO,
    PLACEHOLDER_SIGNATURE,
    PNG_PART,
    call_part,
    response_part,
    turn,
)


@pytest.mark.parametrize("path", ONE_CONVERSATION)
def test_the_body_is_the_same(bridge, upstream, path):
    assert (
        bridge.http.post(path, json={"model": FLASH, **ONE_CONVERSATION[path]}).status_code == 200
    )
    declaration = {"name": "weather", "description": "Looks it up.", "parametersJsonSchema": CITY}
    assert upstream.body == {
        "systemInstruction": turn("user", "Be brief."),
        "contents": [
            {"role": "user", "parts": [{"text": "Here?"}, PNG_PART]},
            {"role": "model", "parts": [call_part("weather", PLACEHOLDER_SIGNATURE, **OSLO)]},
            {"role": "user", "parts": [response_part("Cold")]},
        ],
        "tools": [{"functionDeclarations": [declaration]}],
        "generationConfig": {
            "temperature": 0.5,
            "maxOutputTokens": 9999,
            "thinkingConfig": {"includeThoughts": True},
        },
        "store": False,
    }


@pytest.mark.parametrize("path", ONE_CONVERSATION)
def test_the_window_is_the_same(bridge, upstream, path):
    field = "input" if path == "/v1/responses" else "messages"
    response = bridge.http.post(path, json={"model": FLASH, field: [user("Hi")] * 23})
    assert response.headers["x-geminibridge-dropped-messages"] == "3"
    assert len(upstream.body["contents"]) == 20


@pytest.mark.parametrize("path", ONE_CONVERSATION)
def test_an_error_names_the_callers_own_index(bridge, path):
    field = "input" if path == "/v1/responses" else "messages"
    before = {"system": [{"type": "text", "text": "A"}] * 2, "instructions": "A"}
    body = {"model": FLASH, field: [user("x" * 100_001)], **before}
    assert f"{field}[0].content has 100001" in bridge.http.post(path, json=body).text
    assert bridge.http.post(path, json=body | {field: [user("Hi")] * 100}).is_success
