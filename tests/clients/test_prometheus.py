"""The manual's scrape config and alert rules, and a live bridge's metrics, under promtool."""

import shutil

from tests.support.bridge import answer_of
from tests.support.manual import ROOT


def test_the_config_and_the_rules_are_valid(desk):
    shutil.copytree(ROOT / "docs/prometheus", desk.work, dirs_exist_ok=True)
    (desk.work / "geminibridge.token").write_text("token\n")
    assert "1 rule files found" in desk.run("promtool check config prometheus.yml")
    assert "6 rules found" in desk.run("promtool check rules alerts.yml")


def test_each_alert_fires_when_it_should_and_only_then(desk):
    shown = desk.run(f"promtool test rules '{ROOT}/tests/clients/alerts_test.yml'")
    assert "SUCCESS" in shown


def test_a_live_bridges_metrics_pass_the_linter(desk, direct_bridge):
    bridge = direct_bridge(DAILY_BUDGET_USD=5)
    secret = bridge.command("client", "add", "prometheus", "--monitor").stdout.strip()
    assert answer_of(bridge.chat())
    served = bridge.anonymous("GET", "/metrics", {"authorization": f"Bearer {secret}"}).text
    assert "geminibridge_budget_usd{" in served
    (desk.work / "metrics.txt").write_text(served)
    desk.run("promtool check metrics < metrics.txt")
