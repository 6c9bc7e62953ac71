"""Commands find, show and stop a real bridge, and it outlives its own package."""

import shutil

from tests.support.bridge import answer_of, eventually
from tests.support.programs import ROOT


def test_stop_ends_one_of_two_bridges_and_a_killed_one_is_forgotten(new_bridge):
    first = new_bridge(BACKEND="gemini-api", GEMINIBRIDGE_SERVICE=1).start()
    second = new_bridge(BACKEND="gemini-api", GEMINIBRIDGE_HOME=first.state).start()
    project = new_bridge(GEMINIBRIDGE_HOME=first.state, PORT=None)
    (project.work / ".env").write_text("PORT=3000")
    assert first.url in project.command("connect", "opencode").stdout
    said = project.command("stop").stdout
    assert first.process.wait(5) == 0
    assert "next login" in said
    assert f"still runs at {second.url}" in said
    assert "stopping" in project.command("logs").stdout
    (project.work / ".env").unlink()
    (first.state / ".env").write_text("PORT=0")  # so that no real bridge is asked
    second.process.kill()
    second.process.wait()
    assert project.command("stop").stdout == "No bridge is running at http://127.0.0.1:0.\n"


def test_a_bridge_whose_package_is_removed_works_or_asks_for_a_restart(
    new_bridge, upstream, tmp_path
):
    copy = shutil.copytree(ROOT / "geminibridge", tmp_path / "site" / "geminibridge")
    bridge = new_bridge(PYTHONPATH=copy.parent)
    bridge.own("geminibridge.toml").write_text(
        f'[providers.unused]\ntype = "anthropic"\nbase_url = "{upstream.url}"'
    )
    bridge.start()
    shutil.rmtree(copy)
    worker = bridge.worker()
    worker.kill()
    eventually(
        lambda: [w for w in bridge.workers() if w["pid"] != worker.pid and w["state"] == "serving"],
        60,
    )
    assert answer_of(bridge.chat())
    for path in ("/ui/main.js", "/ui/api/clients"):
        assert bridge.http.get(path).status_code == 200
    assert "Restart it" in bridge.chat(model="unused/model").text
    assert "old code is still running" in bridge.command("status").stdout
