"""A monitor's token, and the metrics that the alert rules rest on."""

import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from geminibridge.state.client_tokens import ClientTokens
from tests.e2e.server.test_client_tokens import A_DOLLAR, added, chat_as, priced_bridge
from tests.e2e.server.test_guards import OPEN_ROUTES, routes
from tests.support.bridge import FLASH
from tests.support.manual import ROOT
from tests.support.upstream import says


def scrape(bridge, headers=None):
    reply = bridge.http.get("/metrics", headers=headers)
    assert reply.status_code == 200
    return {
        (sample.name.removeprefix("geminibridge_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(reply.text)
        for sample in family.samples
    }


def test_a_monitors_token_opens_the_metrics_and_no_other_route(direct_bridge, upstream):
    bridge = direct_bridge(RATE_LIMIT_MAX_REQUESTS=10_000)
    secret = ClientTokens(bridge.state / "clients.json").add("watcher", is_monitor=True)
    in_headers = [
        {"authorization": f"Bearer {secret}"},
        {"x-api-key": secret},
        {"x-goog-api-key": secret},
    ]
    walked = routes()
    assert ("GET", "/metrics") in walked
    for method, path in [*walked, ("GET", "/no-such-route")]:
        is_open, is_metrics = OPEN_ROUTES.fullmatch(f"{method} {path}"), path == "/metrics"
        for headers in in_headers:
            status = bridge.anonymous(method, path, headers).status_code
            assert status == (200 if is_open or is_metrics else 401), (path, *headers)
        in_path = bridge.anonymous(method, f"/k/{secret}{path}")
        assert in_path.status_code == (200 if is_metrics else 401), path
        in_query = bridge.anonymous(method, f"{path}?key={secret}")
        assert in_query.status_code == (200 if is_open else 401), path
    assert "reads only /metrics" in chat_as(in_headers[0], bridge).text
    assert not upstream.received


@pytest.mark.parametrize(
    "command",
    [
        "connect opencode --whole-history",
        "launch -- python",
        "client set opencode --daily-usd 1",
        "client add other --monitor --daily-usd 1",
    ],
)
def test_no_command_makes_a_tool_of_a_monitor(new_bridge, command):
    bridge = new_bridge(BACKEND="gemini-api")
    bridge.state.mkdir()
    stored = bridge.state / "clients.json"
    for name in ("OpenCode", "launch"):
        ClientTokens(stored).add(name, is_monitor=True)
    before = stored.read_text()
    outcome = bridge.command(*command.split())
    assert (outcome.returncode, outcome.stdout) == (1, "")
    assert "monitor" in outcome.stderr
    assert stored.read_text() == before


def test_money_is_served_from_zero_and_every_alert_has_its_metric(new_bridge, upstream):
    bridge = priced_bridge(new_bridge, MONTHLY_BUDGET_USD=50)
    monitor = added(bridge, "watcher", "--monitor")
    editor = added(bridge, "editor", "--daily-usd", "2")
    assert "watcher (monitor)" in bridge.command("client", "list").stdout
    counters = [("cost_usd_total", "editor", FLASH), ("tokens_total", "input", FLASH)]
    before = scrape(bridge, monitor)
    assert [before[each] for each in counters] == [0, 0]

    upstream.reply(says("Hi", **A_DOLLAR))
    chat_as(editor, bridge)
    bridge.wait_until_idle()
    after = scrape(bridge, monitor)
    cost, tokens = (after[each] for each in counters)
    assert (round(cost, 2), tokens) == (1, 1_000_000)
    assert {key: value for key, value in after.items() if key[0].startswith("budget")} == {
        ("budget_usd", "(all)", "monthly"): 50,
        ("budget_usd", "editor", "daily"): 2,
        ("budget_spent_usd", "(all)", "monthly"): pytest.approx(cost),
        ("budget_spent_usd", "editor", "daily"): pytest.approx(cost),
    }
    assert (after["ready",], after["waiting_for_upstream",]) == (1, 0)
    named = re.findall(r"geminibridge_(\w+)", (ROOT / "docs/prometheus/alerts.yml").read_text())
    assert named
    assert set(named) - {"not_ready"} <= {key[0] for key in after}  # it has no sample while ready


def test_a_bridge_with_no_key_and_a_damaged_clients_file_still_reports(new_bridge):
    bridge = new_bridge(BACKEND="gemini-api", GEMINI_API_KEY=None).start(ready=False)
    (bridge.state / "clients.json").write_text("{")
    assert scrape(bridge)["ready",] == 0
