"""A stream's status has gone by the time that it fails, so its last event must tell it."""

import pytest

from tests.standin.loopback import Cut, Reply, sse
from tests.support.bridge import events_in
from tests.support.upstream import text

REFUSAL = sse({"error": {"code": 400, "message": "Bad.", "status": "INVALID_ARGUMENT"}})


@pytest.mark.parametrize(("ending", "invites_retry"), [(Cut(), True), (REFUSAL, False)])
def test_only_a_passing_failure_names_its_status(bridge, upstream, ending, invites_retry):
    upstream.reply(Reply([text("Hello"), ending]))
    message = events_in(bridge.chat(stream=True))[-1]["error"]["message"]
    assert message.endswith("(HTTP 500, which a retry may mend.)") == invites_retry
