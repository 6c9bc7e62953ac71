"""A bridge that is started with its own address and token in the environment."""

import pytest

from tests.support.bridge import GEMINI_KEY, TOKEN, URL_KEY, Bridge
from tests.support.servers import spare_port


@pytest.mark.parametrize("backend", ["gemini-api", "cli"])
def test_it_uses_the_files_address_and_key_and_says_so_once(tmp_path, upstream, backend):
    port = spare_port()
    own = {
        "GOOGLE_GEMINI_BASE_URL": f"http://localhost:{port}/k/{URL_KEY}",
        "GEMINI_API_KEY": TOKEN,
    }
    with Bridge(tmp_path, BACKEND=backend, PORT=port, DISCOVER_MODELS=0, **own) as bridge:
        bridge.state.mkdir(mode=0o700)
        (bridge.state / ".env").write_text(
            f"GOOGLE_GEMINI_BASE_URL={upstream.url}\nGEMINI_API_KEY={GEMINI_KEY}\n"
        )
        assert bridge.start().chat().status_code == 200
        assert {each.headers["x-goog-api-key"] for each in upstream.received} == {GEMINI_KEY}
        reports = [bridge.output]
        if backend == "gemini-api":
            reports.append((done := bridge.command("doctor")).stdout + done.stderr)
        for report in reports:
            assert report.count("passes over it") == 2
            assert TOKEN not in report
            assert URL_KEY not in report
