"""An SDK with no retries of its own, on a free key."""

import json

import openai
import pytest

from tests.conftest import TRUST_NOBODY, strict
from tests.support.bridge import error_of, user
from tests.support.free_tier import FreeTier
from tests.support.upstream import Upstream, calls, function_call, says

STEPS = 4
TOOLS = [{"type": "function", "name": "count", "parameters": {}}, {"type": "web_search"}]


@pytest.fixture
def tier():
    return FreeTier(
        minute=0.3, requests_a_minute=3, requests_a_day=STEPS + 1, spell=0.05, spells_after=(1,)
    )


@pytest.fixture
def upstream(tier):
    with Upstream(tier.rules) as upstream:
        yield upstream


def test_a_tool_loop_finishes_and_only_lasting_limits_fail(direct_bridge, upstream, tier):
    upstream.reply(*(calls(function_call("count", step=n)) for n in range(STEPS)), says("Done."))
    bridge = direct_bridge()
    history, steps = [user("Count.")], []
    http = openai.DefaultHttpxClient(verify=TRUST_NOBODY)
    with strict(openai.OpenAI, f"{bridge.url}/v1", http_client=http) as sdk:

        def ask(model="gemini"):
            return sdk.responses.create(model=model, input=history, tools=TOOLS)

        for _ in range(STEPS):
            call = (output := ask().output)[-1]
            steps.append(json.loads(call.arguments)["step"])
            result = {"type": "function_call_output", "call_id": call.call_id, "output": "ok"}
            history += [*output, result]
        assert (steps, ask().output_text) == (list(range(STEPS)), "Done.")
        answered_by = upstream.received[-1].target.split("/")[-1].partition(":")[0]
        assert set(tier.refusals) == {"search", "minute", "503"}

        with pytest.raises(openai.RateLimitError, match="not on this key"):
            ask("gemini-3.1-pro-preview")
        with pytest.raises(openai.RateLimitError, match="daily") as spent:
            ask(answered_by)
    assert error_of(spent.value.response) == (429, "upstream_rate_limit")
    assert [tier.refusals[kind] for kind in ("search", "Pro", "day")] == [1, 1, 1]
