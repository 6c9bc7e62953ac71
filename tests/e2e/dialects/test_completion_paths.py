"""Inline completions at the addresses that editors really use."""

import pytest

from tests.support.upstream import says

MARKED = "<|fim_prefix|>total = <|fim_suffix|>\nprint(total)<|fim_middle|>"


@pytest.mark.parametrize(
    "path", ["/api/chat/completions", "/v4/chat/completions", "/v1/completions", "/completion"]
)
def test_a_prompt_is_a_completion_with_its_cap(direct_bridge, upstream, path):
    upstream.reply(says("```python\n1 + 2\n```"))
    body = {"model": "gemini-3.5-flash-lite", "prompt": MARKED, "n_predict": 5000}
    answer = direct_bridge().http.post(path, json=body).json()
    assert (answer.get("content") or answer["choices"][0]["text"]) == "1 + 2"
    (sent,) = upstream.received
    assert "<|fim_" not in sent.raw.decode()
    assert sent.body["generationConfig"]["maxOutputTokens"] >= 5000
